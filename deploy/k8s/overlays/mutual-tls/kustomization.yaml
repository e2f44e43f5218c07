# Needs the Secrets dagu-coordinator-tls and dagu-worker-tls, each with tls.crt, tls.key and ca.crt.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
patches:
  - target: {kind: Deployment, labelSelector: app.kubernetes.io/name=dagu}
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --peer.insecure=false}
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --peer.cert-file=/etc/dagu/tls/tls.crt}
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --peer.key-file=/etc/dagu/tls/tls.key}
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --peer.client-ca-file=/etc/dagu/tls/ca.crt}
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts/-
        value: {name: tls, mountPath: /etc/dagu/tls, readOnly: true}
  - target: {kind: Deployment, labelSelector: app.kubernetes.io/component=coordinator}
    patch: |
      - op: add
        path: /spec/template/spec/volumes/-
        value: {name: tls, secret: {secretName: dagu-coordinator-tls}}
  - target: {kind: Deployment, labelSelector: app.kubernetes.io/component=worker}
    patch: |
      - op: add
        path: /spec/template/spec/volumes/-
        value: {name: tls, secret: {secretName: dagu-worker-tls}}
