apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: cachebpf
resources:
  - namespace.yaml
  - daemonset.yaml
# A generated name changes with the content, so that an edit rolls the pods.
configMapGenerator:
  - name: cachebpf
    files:
      - config.toml
      - nri.toml
