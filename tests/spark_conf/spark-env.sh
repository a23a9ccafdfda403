# Spark reads this folder when SPARK_CONF_DIR names it. It makes brief work cheap, and changes no plan.
SPARK_LOCAL_IP=127.0.0.1
SPARK_LAUNCHER_OPTS="-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
PYTHONPATH="$SPARK_CONF_DIR${PYTHONPATH:+:$PYTHONPATH}" # for warm_daemon
