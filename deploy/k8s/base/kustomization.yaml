apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - coordinator.yaml
  - workers.yaml
configMapGenerator:
  - name: dagu-dags
    files:
      - dags/hello.yaml
    options:
      disableNameSuffixHash: true  # The coordinator notices changed files, and needs no restart.
