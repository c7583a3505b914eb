#!/bin/sh
# Starts X, tells the benchmark that it can connect, and becomes the desktop.
ready=$XDG_RUNTIME_DIR/x-ready
mkfifo "$ready"
Xvfb :0 -screen 0 1280x800x24 -noreset -nolisten tcp -ac -displayfd 3 3>"$ready" &
read -r _ <"$ready"
echo >/run/bench/display
exec startxfce4
