# What the guides ask of the system, done within $ROOT. Mosquitto and mtwatch are the real ones.

apt-get() { :; }
useradd() { :; }
chown() { :; }
runuser() { "${@:4}"; }
export -f runuser

# An environment that leads to the installation under test.
python3() {
    mkdir -p "$3/bin"
    touch "$3/bin/activate"
    ln -s "$(type -P true)" "$3/bin/pip"
    ln -s "$(type -P mtwatch)" "$3/bin/mtwatch"
}
pip() { :; }

systemctl() {
    case "$*" in
    "restart mosquitto")
        printf 'user %s\npersistence_location %s\ninclude_dir %s\n' \
            "$(id -un)" "$ROOT/" "$ROOT/etc/mosquitto/conf.d" >"$ROOT/mosquitto.conf"
        mosquitto -c "$ROOT/mosquitto.conf" >"$ROOT/mosquitto.log" 2>&1 &
        ;;
    "enable --now mtwatch")
        local credentials=$ROOT/run/credentials/mtwatch.service file
        mkdir -p "$credentials" "$ROOT/var/lib/mtwatch"
        for file in "$ROOT"/etc/mtwatch/secrets/*; do
            cp "$file" "$credentials/secret_${file##*/}"
        done
        $(sed -n 's/^ExecStart=//p' "$ROOT/etc/systemd/system/mtwatch.service") \
            >"$ROOT/mtwatch.log" 2>&1 &
        SERVICE=$!
        until grep -q "online at" "$ROOT/mtwatch.log"; do kill -0 $SERVICE && sleep 0.2 || return; done
        ;;
    "reload mtwatch") kill -HUP $SERVICE ;;
    *) return 1 ;;
    esac
}

mkdir -p "$ROOT"/etc/{cron.daily,systemd/system,mosquitto/{conf.d,certs}}
