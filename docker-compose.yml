# docker compose run --rm tests    the tests, with Spark in local mode
# docker compose run --rm job      the demo, on a master and two workers
# docker compose up jupyter        the notebooks; open the address with the token that it prints
name: spark-daccox

x-service: &service
  build:
    context: .
    dockerfile: conf/Dockerfile
  user: analyst
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # One volume at one path, so that the driver and the workers see the same files.
  volumes: ["out:/app/out"]

x-worker: &worker
  <<: *service
  command: >-
    spark-class org.apache.spark.deploy.worker.Worker
    --cores 1 --memory 2g --work-dir /tmp/spark-work spark://master:7077
  depends_on:
    master:
      condition: service_healthy

services:
  tests:
    <<: *service
    command: python -m pytest

  master:
    <<: *service
    command: >-
      spark-class org.apache.spark.deploy.master.Master
      --host master --port 7077 --webui-port 8080
    # Only the web page. Whoever reaches port 7077 can run code, so it stays inside.
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('master', 7077), 2)"]
      interval: 2s
      retries: 30

  worker-1: *worker
  worker-2: *worker

  job:
    <<: *service
    command: sh scripts/demo.sh out/demo 100000 spark://master:7077
    depends_on: [worker-1, worker-2]

  jupyter:
    <<: *service
    # 0.0.0.0 is the container's own network. The host publishes it on loopback alone.
    command: jupyter lab --ip 0.0.0.0 --port 8888 --no-browser
    ports: ["127.0.0.1:8888:8888"]

volumes:
  out:
