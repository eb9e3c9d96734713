# Real systems: each one's safe and weak setting, and the bugs in them with their fixes.
. ci/packages.sh
install_packages redis-server etcd-server nats-server postgresql-15 zookeeper beanstalkd rabbitmq-server \
    mariadb-server galera-4 rsync iproute2 procps lsof python3-venv python3-redis python3-etcd3 python3-psycopg2 \
    python3-kazoo python3-consul python3-pymongo python3-pymysql python3-pika strace libfaketime
examples/servers/install.sh valkey-server=9.1.0 consul=1.7.3 mongodb=8.0.23 nats-server/trixie beanstalkd/trixie
. ci/binary.sh
out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT

PATH=/usr/sbin:/usr/bin "$misrule" suite examples/servers/systems.toml --no-shrink --out "$out"
python3 examples/servers/beanstalkd_confirm.py /var/tmp/misrule-servers/beanstalkd-trixie/usr/bin/beanstalkd
python3 examples/bugs/servers.py replay --misrule "$misrule"
python3 examples/bugs/servers.py fixed --misrule "$misrule" --jobs "$(nproc)"
