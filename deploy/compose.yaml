# A Ray cluster and an S3 server on one machine. With the three secrets below in the environment,
#
#   docker compose -f deploy/compose.yaml run --rm demo
#
# builds the image, starts everything, and combines the example's subset posteriors from bucket to bucket. With
# `fit` in place of `demo`, it fits the example's model to its data.
name: raybary

x-keys: &keys
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose a key for the S3 server}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret for the S3 server}

x-raybary: &raybary
  image: raybary:local
  pull_policy: never
  init: true
  shm_size: 2gb  # Ray's object store lives here
  environment:
    <<: *keys
    AWS_ENDPOINT_URL: http://storage:8333
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?choose a token for Ray}

services:
  storage:
    image: chrislusf/seaweedfs:4.48
    command: >-
      mini -dir=/data -ip=127.0.0.1 -ip.bind=0.0.0.0 -s3.port=8333
      -master.telemetry=false -webdav=false -admin.ui=false -s3.port.iceberg=0 -s3.port.lance=0
    environment:
      <<: *keys
      S3_BUCKET: raybary
    volumes: [data:/data]
    ports: ["127.0.0.1:8333:8333"]
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:8333/healthz"]
      interval: 2s
      retries: 30

  head:
    <<: *raybary
    build: ..
    pull_policy: build
    entrypoint: ray
    command: >-
      start --head --block --num-cpus=0 --object-store-memory=1000000000
      --port=6379 --dashboard-host=0.0.0.0 --dashboard-port=8265
    ports: ["127.0.0.1:8265:8265"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8265/api/gcs_healthz')"]
      interval: 2s
      retries: 60

  worker:
    <<: *raybary
    entrypoint: ray
    command: start --block --address=head:6379 --num-cpus=${WORKER_CPUS:-2} --object-store-memory=1000000000
    restart: unless-stopped
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      head: {condition: service_healthy}

  demo: &demo
    <<: *raybary
    profiles: [demo]
    entrypoint: [sh, -ec]
    command:
      - |
        python -c "import s3fs; s3fs.S3FileSystem().put('/opt/raybary/subsets/*.csv', 'raybary/subsets/')"
        raybary submit --address http://head:8265 -- \
          combine 's3://raybary/subsets/*.csv' --likelihood powered --out s3://raybary/randhie
    depends_on:
      storage: {condition: service_healthy}
      worker: {condition: service_started}

  fit:
    <<: *demo
    command:
      - |
        python -c "import s3fs; s3fs.S3FileSystem().put('/opt/raybary/data/*.parquet', 'raybary/data/')"
        raybary submit --address http://head:8265 -- \
          fit /opt/raybary/numpyro_model.py 's3://raybary/data/*.parquet' --out s3://raybary/fitted

volumes:
  data:
