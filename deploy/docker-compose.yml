# Three nodes behind HAProxy on http://127.0.0.1:8888. In this directory:
#
#   docker compose up -d
#   export QUORATE_TOKEN=$(docker compose exec -T node1 cat /etc/quorate/admin.token)
#   export $(docker compose exec -T node1 cat /etc/quorate/sqs.env)

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-quorate: &quorate
  <<: *confined
  image: ${QUORATE_IMAGE:-quorate:local}
  # It is built here. A registry's image of this name would be someone else's.
  pull_policy: never

# The health check is the image's: `quorate ready`.
x-node: &node
  <<: *quorate
  restart: unless-stopped
  # The shutdown delay, and then up to twice the request timeout.
  stop_grace_period: 20s
  depends_on:
    secrets: {condition: service_completed_successfully}

x-settings: &settings
  QUORATE_PEERS: 1=node1:9888,2=node2:9888,3=node3:9888
  QUORATE_PEER_LISTEN: 0.0.0.0:9888
  QUORATE_JOIN: ${QUORATE_JOIN:-false}
  QUORATE_PEER_CA: /etc/quorate/ca.crt
  QUORATE_PEER_CERT: /etc/quorate/node.crt
  QUORATE_PEER_KEY: /etc/quorate/node.key
  QUORATE_ADMIN_TOKEN_FILE: /etc/quorate/admin.token
  # Docker's own ranges, since the balancer's address changes. The nodes publish no port, so only this machine and
  # this project's containers can reach them past the balancer.
  QUORATE_TRUSTED_PROXIES: ${QUORATE_TRUSTED_PROXIES:-172.16.0.0/12,192.168.0.0/16}
  # For `docker compose exec node1 quorate ...`.
  QUORATE_TOKEN_FILE: /etc/quorate/admin.token

services:
  # Makes the token and the certificates at the first start. A node gets only its own key, and never the CA's.
  secrets:
    <<: *quorate
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args: [RUST_IMAGE, RUNTIME_IMAGE, QUORATE_COMMIT]
    # Root owns new volumes, and the nodes read by their group.
    user: "0:10001"
    network_mode: none
    healthcheck: {disable: true}
    # Covers the image's volume, of which each `down` would leave one behind.
    tmpfs: [/var/lib/quorate]
    entrypoint: [sh, -euc]
    command:
      - |
        cd /secrets
        if [ ! -d made ]; then
            rm -rf partial
            mkdir -m 700 partial
            quorate secret >partial/admin.token
            quorate certs 1=node1 2=node2 3=node3 --out partial >/dev/null
            sync partial/*
            mv partial made
        fi
        for id in 1 2 3; do
            install -C -m 640 made/admin.token made/ca.crt /node$$id
            install -C -m 640 made/node-$$id.crt /node$$id/node.crt
            install -C -m 640 made/node-$$id.key /node$$id/node.key
        done
    volumes:
      - secrets:/secrets
      - node1-secrets:/node1
      - node2-secrets:/node2
      - node3-secrets:/node3

  node1:
    <<: *node
    environment: {<<: *settings, QUORATE_NODE_ID: "1"}
    volumes: ["node1-data:/var/lib/quorate", "node1-secrets:/etc/quorate:ro"]

  node2:
    <<: *node
    environment: {<<: *settings, QUORATE_NODE_ID: "2"}
    volumes: ["node2-data:/var/lib/quorate", "node2-secrets:/etc/quorate:ro"]

  node3:
    <<: *node
    environment: {<<: *settings, QUORATE_NODE_ID: "3"}
    volumes: ["node3-data:/var/lib/quorate", "node3-secrets:/etc/quorate:ro"]

  # Makes a first pair of keys for SQS at the first start. Unlike the token, that takes a running cluster.
  sqs-keys:
    <<: *quorate
    depends_on: [node1, node2, node3]
    user: "0:10001"
    healthcheck: {disable: true}
    tmpfs: [/var/lib/quorate]
    environment:
      QUORATE_URL: http://node1:8888,http://node2:8888,http://node3:8888
      QUORATE_TOKEN_FILE: /etc/quorate/admin.token
    entrypoint: [sh, -euc]
    command:
      - |
        cd /etc/quorate
        umask 027
        deadline=$$(($$(date +%s) + 60))
        while [ ! -e sqs.env ]; do
            if made=$$(quorate token create --sqs --description "The first keys for SQS"); then
                echo "$$made" | grep ^AWS_ >sqs.partial
                sync sqs.partial
                mv sqs.partial sqs.env
            elif [ "$$(date +%s)" -lt $$deadline ]; then
                sleep 1
            else
                # A failure would keep the balancer from starting.
                echo "No keys for SQS were made. The next 'docker compose up' tries again." >&2
                exit 0
            fi
        done
    volumes: ["node1-secrets:/etc/quorate"]

  haproxy:
    <<: *confined
    image: ${HAPROXY_IMAGE:-haproxy:3.0}
    restart: unless-stopped
    depends_on:
      # Not on their health: one broken node must not keep the balancer from starting.
      node1: {condition: service_started}
      node2: {condition: service_started}
      node3: {condition: service_started}
      # So that the keys are there when `up` returns.
      sqs-keys: {condition: service_completed_successfully}
    # Loopback by default, because tokens cross this port in the clear.
    ports: ["${QUORATE_PUBLISH:-127.0.0.1:8888}:8888"]
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro,z"]

volumes:
  secrets:
  node1-secrets:
  node2-secrets:
  node3-secrets:
  node1-data:
  node2-data:
  node3-data:
