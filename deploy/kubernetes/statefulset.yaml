# Needs Kubernetes 1.32 or later, and the Secret that docs/deployment.md makes.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quorate
  labels: {app.kubernetes.io/name: quorate}
spec:
  serviceName: quorate-peers
  replicas: 3
  # A pod's number is its node id, and those start at 1.
  ordinals: {start: 1}
  # No node is ready until all have started. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: quorate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: quorate}
    spec:
      automountServiceAccountToken: false
      # They would be named QUORATE_*, as the settings are.
      enableServiceLinks: false
      # The shutdown delay, and then up to twice the request timeout.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: quorate}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: quorate}
      containers:
        - name: quorate
          image: quorate
          env:
            - name: QUORATE_NODE_ID
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - name: QUORATE_PEERS
              value: 1=quorate-1.quorate-peers:9888,2=quorate-2.quorate-peers:9888,3=quorate-3.quorate-peers:9888
            - {name: QUORATE_PEER_LISTEN, value: "0.0.0.0:9888"}
            - {name: QUORATE_PEER_CA, value: /etc/quorate/ca.crt}
            - {name: QUORATE_PEER_CERT, value: "/etc/quorate/node-$(QUORATE_NODE_ID).crt"}
            - {name: QUORATE_PEER_KEY, value: "/etc/quorate/node-$(QUORATE_NODE_ID).key"}
            - {name: QUORATE_ADMIN_TOKEN_FILE, value: /etc/quorate/admin.token}
            # For `kubectl exec quorate-1 -- quorate ...`.
            - {name: QUORATE_TOKEN_FILE, value: /etc/quorate/admin.token}
            # Time for every proxy in the cluster to learn that the pod is going.
            - {name: QUORATE_SHUTDOWN_DELAY_MS, value: "10000"}
            - {name: QUORATE_LOG_FORMAT, value: json}
          ports:
            - {name: api, containerPort: 8888}
            - {name: peer, containerPort: 9888}
          # After a crash, a node replays its log before it answers.
          startupProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          # Not /readyz: a restart does not help a node that has lost its peers.
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Outlasts an election, which would otherwise take every pod out of the Service at once.
          readinessProbe:
            httpGet: {path: /readyz, port: api}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          # No CPU limit: a throttled leader misses its heartbeats.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/quorate}
            - {name: secrets, mountPath: /etc/quorate, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: quorate, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
