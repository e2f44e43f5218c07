apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dagu-coordinator
  labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
