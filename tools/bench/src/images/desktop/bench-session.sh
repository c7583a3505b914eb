#!/bin/sh
# Starts X, tells the benchmark that it can connect, and starts Writer and the desktop.
ready=$XDG_RUNTIME_DIR/x-ready
mkfifo "$ready"
Xvfb :0 -screen 0 1280x800x24 -noreset -nolisten tcp -ac -displayfd 3 3>"$ready" &
read -r _ <"$ready"
echo >/run/bench/display
[ -e /run/bench/no-writer ] || soffice --writer --nologo --norestore --nolockcheck &
if [ -p /run/bench/work ]; then
    (read -r _ </run/bench/work && sh /run/bench/work.sh; echo $? >/run/bench/worked) &
fi
exec startxfce4
