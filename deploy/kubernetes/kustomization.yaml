apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [settings.yaml, blend.yaml, monitor.yaml]
images:
  # Build the Dockerfile, push the image, and name it here.
  - {name: registry.example/slateblend, newName: registry.example/slateblend, newTag: 0.1.0}
