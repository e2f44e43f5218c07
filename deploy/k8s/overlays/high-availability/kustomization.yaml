# Needs the Secret dagu-store, whose `url` is a PostgreSQL DSN.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base  # Or ../mutual-tls, to have both.
  - disruption-budget.yaml
patches:
  - target: {kind: Deployment, name: dagu-coordinator}
    patch: |
      - {op: replace, path: /spec/replicas, value: 2}
      - op: replace
        path: /spec/strategy
        value: {type: RollingUpdate, rollingUpdate: {maxUnavailable: 0, maxSurge: 1}}
      - op: add
        path: /spec/template/spec/containers/0/env/-
        value: {name: DAGU_STORE_URL, valueFrom: {secretKeyRef: {name: dagu-store, key: url}}}
      - {op: test, path: /spec/template/spec/volumes/0/name, value: data}
      - {op: replace, path: /spec/template/spec/volumes/0, value: {name: data, emptyDir: {}}}
      - op: add
        path: /spec/template/spec/topologySpreadConstraints
        value:
          - maxSkew: 1
            topologyKey: kubernetes.io/hostname
            whenUnsatisfiable: ScheduleAnyway
            labelSelector:
              matchLabels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
  # Runs and logs are in PostgreSQL.
  - target: {kind: PersistentVolumeClaim, name: dagu-data}
    patch: |
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: dagu-data}
