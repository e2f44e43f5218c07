apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagu-coordinator
  labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
spec:
  replicas: 1
  strategy:
    type: Recreate  # The SQLite store is on a volume that one node can mount.
  selector:
    matchLabels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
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
            - start-all
            - --host=0.0.0.0
            - --coordinator.host=0.0.0.0
            - --coordinator.advertise=dagu-coordinator
            - --default-execution-mode=distributed
            - --dags=/etc/dagu/dags
            - --permissions.write-dags=false
            - --log-format=json
          env:
            - name: DAGU_AUTH_BASIC_USERNAME
              valueFrom:
                secretKeyRef: {name: dagu-web, key: username}
            - name: DAGU_AUTH_BASIC_PASSWORD
              valueFrom:
                secretKeyRef: {name: dagu-web, key: password}
            - name: DAGU_PEER_TOKEN
              valueFrom:
                secretKeyRef: {name: dagu-peer, key: token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: grpc, containerPort: 50055}
          startupProbe:
            httpGet: {path: /api/v1/health, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /api/v1/health, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /api/v1/health, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: {cpu: 250m, memory: 256Mi, ephemeral-storage: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/dagu}
            - {name: tmp, mountPath: /tmp}
            - {name: dags, mountPath: /etc/dagu/dags, readOnly: true}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: dagu-data}
        - name: tmp
          emptyDir: {}
        - name: dags
          configMap: {name: dagu-dags}
---
apiVersion: v1
kind: Service
metadata:
  name: dagu-coordinator
  labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
spec:
  selector: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
  ports:
    - {name: http, port: 8080, targetPort: http}
    - {name: grpc, port: 50055, targetPort: grpc}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dagu-data
  labels: {app.kubernetes.io/name: dagu, app.kubernetes.io/component: coordinator}
spec:
  accessModes: [ReadWriteOnce]  # Use block storage: SQLite is not safe on NFS.
  resources:
    requests: {storage: 10Gi}
