apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagu-worker
  labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: worker}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: worker, size: small}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: worker, size: small}
    spec:
      # Steps inherit every DAGU_* variable, and have no use for those of our Services.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # worker.drain_timeout, and a minute for clean-up, handlers and mail.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dagu
          image: dagu-py:latest
          imagePullPolicy: IfNotPresent
          args:
            - worker
            - --worker.coordinators=dagu-coordinator:50055
            - --worker.labels=size=small
            - --worker.max-active-runs=16
            - --worker.max-spool-size=1GiB
            - --health-host=0.0.0.0
            - --log-format=json
          env:
            - name: DAGU_WORKER_ID
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: DAGU_PEER_TOKEN
              valueFrom:
                secretKeyRef: {name: dagu-peer, key: token}
          ports:
            - {name: health, containerPort: 8092}
          startupProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: {cpu: 250m, memory: 256Mi, ephemeral-storage: 2Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/dagu}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          emptyDir: {}
        - name: tmp
          emptyDir: {}
---
# A second pool, for DAGs with `worker_selector: {size: large}`. Scale it up to use it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagu-worker-large
  labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: worker}
spec:
  replicas: 0
  selector:
    matchLabels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: worker, size: large}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: worker, size: large}
    spec:
      # Steps inherit every DAGU_* variable, and have no use for those of our Services.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # worker.drain_timeout, and a minute for clean-up, handlers and mail.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dagu
          image: dagu-py:latest
          imagePullPolicy: IfNotPresent
          args:
            - worker
            - --worker.coordinators=dagu-coordinator:50055
            - --worker.labels=size=large
            - --worker.max-active-runs=4
            - --worker.max-spool-size=1GiB
            - --health-host=0.0.0.0
            - --log-format=json
          env:
            - name: DAGU_WORKER_ID
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: DAGU_PEER_TOKEN
              valueFrom:
                secretKeyRef: {name: dagu-peer, key: token}
          ports:
            - {name: health, containerPort: 8092}
          startupProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: health}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 2Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/dagu}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          emptyDir: {}
        - name: tmp
          emptyDir: {}
