apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, services.yaml, disruption-budget.yaml]
images:
  # Build deploy/Dockerfile, push it, and name it here.
  - {name: quorate, newName: registry.example.com/quorate, newTag: 0.2.0}
