#!/bin/bash
# Asks the service until it answers, and then stops the benchmark's clock.
# The cookie makes Django look in its database.
read -r page </etc/bench-page
ask() {
    exec 3<>/dev/tcp/127.0.0.1/8080 &&
        printf 'GET %s HTTP/1.0\r\nHost: localhost\r\nCookie: sessionid=unknownsession\r\n\r\n' "$page" >&3 &&
        read -r _ status _ <&3 &&
        [ "$status" = 200 ]
}
until ask 2>/dev/null; do sleep 0.02; done
printf R >/run/bench/display
