# For clients.
apiVersion: v1
kind: Service
metadata:
  name: quorate
  labels: {app.kubernetes.io/name: quorate}
spec:
  selector: {app.kubernetes.io/name: quorate}
  ports:
    - {name: api, port: 8888, targetPort: api}
---
# Gives each pod its name in DNS.
apiVersion: v1
kind: Service
metadata:
  name: quorate-peers
  labels: {app.kubernetes.io/name: quorate}
spec:
  clusterIP: None
  # A node is ready only after it has reached its peers.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: quorate}
  ports:
    - {name: peer, port: 9888, targetPort: peer}
