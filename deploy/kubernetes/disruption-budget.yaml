apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quorate
  labels: {app.kubernetes.io/name: quorate}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: quorate}
