apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# blend.yaml answers through Kafka, and serve.yaml over HTTP. Leave out the one that you do not use.
resources: [settings.yaml, blend.yaml, serve.yaml, monitor.yaml]
images:
  # Build the Dockerfile, push the image, and name it here.
  - {name: registry.example/slateblend, newName: registry.example/slateblend, newTag: 0.1.0}
