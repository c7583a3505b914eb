//! A command cannot tell that it runs under `run` or `log`, and neither can its caller.
//!
//! Each test does the same to a bare command first, so that is what the others are held to.

use crate::common::{Machine, eventually};
use crate::lifecycle::has_ended;
use rustix::process::{Pid, WaitOptions, waitpid};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};

/// Blocks every signal, and prints its pid. Then it prints each signal's number and value.
const PRINT_SIGNALS: &str = r#"
    my ($all, $info) = (pack("q", -1), "\0" x 128);
    syscall(14, 0, $all, 0, 8);
    $| = 1;
    print "$$\n";
    while (1) {
        my $number = syscall(128, $all, $info, 0, 8);
        print "$number ", unpack("x24 i", $info), "\n" if $number > 0;
    }"#;
const LAST_SIGNAL: i32 = 64;

/// What comes before the command: nothing, `run` and `log`.
fn prefixes(machine: &Machine) -> [Vec<String>; 3] {
    let words = |arguments: &[&str]| {
        let command = machine.command(arguments);
        let words = [command.get_program()].into_iter().chain(command.get_args());
        words.map(|word| word.to_str().unwrap().to_owned()).collect()
    };
    [vec![], words(&["run", "--"]), words(&["log", "--buffer=1M", "-o", "/dev/null", "--"])]
}

/// `sh` runs `setup`, which ends by executing its arguments. It leads a process group.
fn command_after(setup: &str, prefix: &[String], probe: &[&str]) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", setup, "sh"]).args(prefix).args(probe).process_group(0);
    command.env("BOOTPREFETCH_LOG", "error");
    command
}

/// A command that has printed its pid, and is killed with its group in the end.
struct RunningProbe {
    child: Child,
    lines: BufReader<ChildStdout>,
    own_pid: String,
}

impl RunningProbe {
    fn start(prefix: &[String], probe: &[&str]) -> Self {
        Self::of(command_after(r#"exec "$@""#, prefix, probe))
    }

    fn of(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap());
        let mut probe = Self { child, lines, own_pid: String::new() };
        probe.own_pid = probe.line();
        probe
    }

    fn line(&mut self) -> String {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        let patience = Timespec { tv_sec: 30, tv_nsec: 0 };
        let mut sources = [PollFd::new(self.lines.get_ref(), PollFlags::IN)];
        assert!(!self.lines.buffer().is_empty() || poll(&mut sources, Some(&patience)) == Ok(1));
        let mut line = String::new();
        self.lines.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    fn pid(&self) -> String {
        self.child.id().to_string()
    }

    fn group(&self) -> String {
        format!("-{}", self.child.id())
    }

    fn stop_signal(&self) -> Option<i32> {
        eventually("it has stopped", || state_of(&self.pid()) == 'T');
        let pid = Pid::from_child(&self.child);
        waitpid(Some(pid), WaitOptions::UNTRACED).unwrap().unwrap().1.stopping_signal()
    }

    /// The lines up to a last signal, which is sent after all the others.
    fn signals_so_far(&mut self) -> Vec<String> {
        send(&[LAST_SIGNAL], &[&self.pid()]);
        let last = format!("{LAST_SIGNAL} 0");
        std::iter::repeat_with(|| self.line()).take_while(|line| *line != last).take(500).collect()
    }
}

impl Drop for RunningProbe {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            // The others are left to finish, since they hold the file system.
            Command::new("kill").args(["-KILL", &self.own_pid]).status().unwrap();
            send(&[libc::SIGCONT], &[&self.group()]);
            self.child.wait().unwrap();
        }
    }
}

/// One process sends each signal to each target.
fn send(signals: &[i32], targets: &[&str]) {
    let list: Vec<_> = signals.iter().map(i32::to_string).collect();
    let script = format!("kill $_, @ARGV for {}", list.join(","));
    kit::run(Command::new("perl").args(["-e", &script, "--"]).args(targets)).unwrap();
}

fn state_of(pid: &str) -> char {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    stat.rsplit_once(") ").unwrap().1.chars().next().unwrap()
}

/// `pid` and the processes below it that are in its process group, from the top down.
fn members(pid: &str) -> Vec<String> {
    let group_of = |pid: &str| rustix::process::getpgid(Pid::from_raw(pid.parse().unwrap()));
    let children = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    let children = children.split_whitespace().filter(|child| group_of(child) == group_of(pid));
    [pid.to_owned()].into_iter().chain(children.flat_map(members)).collect()
}

#[test]
fn the_command_starts_with_what_its_caller_has_set_up() {
    let machine = Machine::new();
    let [bare, wrapped @ ..] = prefixes(&machine);
    let status = "^(Sig(Blk|Ign)|Umask|[UG]id|Groups|Cap|NoNewPrivs|Seccomp|TracerPid|Cpus_)";
    let files = ["limits", "oom_score_adj", "cgroup", "environ", "personality", "timerslack_ns"];
    let files = files.map(|name| format!("/proc/self/{name}"));
    let probes: [&[&str]; 4] = [
        &["grep", "-E", status, "/proc/self/status"],
        &[&["cat"][..], &files.each_ref().map(String::as_str)].concat(),
        &["ls", "/proc/self/fd", "/proc/self/cwd/"],
        &["perl", "-e", "print getpgrp() == $ENV{FIRST}, $ENV{LISTEN_PID} == $$, wait"],
    ];
    for setup in [
        r#"exec "$@""#,
        r#"cd /etc; umask 71; ulimit -Sn 77; exec env --ignore-signal=CHLD,PIPE,INT,RTMIN+3 \
            --block-signal=TERM,WINCH,RTMAX "$@" <&- 2>&- 7</dev/null"#,
    ] {
        for probe in probes {
            let pids = if probe[0] == "perl" { "export FIRST=$$ LISTEN_PID=$$" } else { ":" };
            let seen = |prefix: &[String]| {
                kit::run(&mut command_after(&format!("{pids}; {setup}"), prefix, probe)).unwrap()
            };
            let expected = seen(&bare);
            for prefix in &wrapped {
                assert_eq!(seen(prefix), expected, "{prefix:?} {probe:?} after {setup}");
            }
        }
    }
}

#[test]
fn each_signal_arrives_once_whether_it_is_sent_to_the_process_its_group_or_each_member() {
    let machine = Machine::new();
    // A stop signal and SIGCONT discard each other, so SIGCONT is sent apart.
    let is_sent = |signal: &i32| ![libc::SIGKILL, libc::SIGSTOP, libc::SIGCONT].contains(signal);
    let mut all: Vec<_> = (1..LAST_SIGNAL).filter(is_sent).collect();
    all.extend([40; 20]);
    for prefix in prefixes(&machine) {
        let mut probe = RunningProbe::start(&prefix, &["perl", "-e", PRINT_SIGNALS]);
        for targets in [vec![probe.pid()], vec![probe.group()], members(&probe.pid())] {
            for signals in [&all[..], &[libc::SIGCONT]] {
                send(signals, &targets.iter().map(String::as_str).collect::<Vec<_>>());
                let mut seen = probe.signals_so_far();
                let mut expected: Vec<_> = signals.iter().map(|it| format!("{it} 0")).collect();
                seen.sort();
                expected.sort();
                assert_eq!(seen, expected, "{prefix:?} to {targets:?}");
            }
        }
        let queue = r#"my $info = pack("i3 x12 i x100", 41, 0, -1, 1234); syscall(129, 0 + shift, 41, $info)"#;
        kit::run(Command::new("perl").args(["-e", queue, &probe.pid()])).unwrap();
        assert_eq!(probe.signals_so_far(), ["41 1234"], "{prefix:?}");
    }
}

#[test]
fn the_caller_sees_the_command_end_by_any_signal_and_gets_those_for_its_parent() {
    let machine = Machine::new();
    for prefix in prefixes(&machine) {
        for signal in [libc::SIGPIPE, libc::SIGABRT, libc::SIGPWR, libc::SIGKILL, 50] {
            let script = "ulimit -c 0; echo $$; exec sleep 100";
            let mut probe = RunningProbe::start(&prefix, &["sh", "-c", script]);
            let all = members(&probe.pid());
            send(&[signal], &[&probe.pid()]);
            assert_eq!(probe.child.wait().unwrap().signal(), Some(signal), "{prefix:?}");
            eventually("nothing of it is left", || all.iter().all(|pid| has_ended(pid)));
        }
        let caller = r#"trap 'echo heard' USR1; "$@"; echo $?"#;
        let mut command = command_after(caller, &prefix, &["sh", "-c", "kill -USR1 $PPID; exit 3"]);
        assert_eq!(kit::run(&mut command).unwrap(), "heard\n3\n", "{prefix:?}");
    }
}

#[test]
fn the_command_and_the_process_that_its_caller_knows_stop_and_continue_together() {
    let machine = Machine::new();
    for prefix in prefixes(&machine) {
        let probe = RunningProbe::start(&prefix, &["sh", "-c", "echo $$; exec cat"]);
        let (pid, group, own) = (probe.pid(), probe.group(), probe.own_pid.clone());
        for (signal, stopped, continued) in [
            (libc::SIGTSTP, &group, &group),
            (libc::SIGTSTP, &pid, &pid),
            (libc::SIGTTIN, &own, &own),
            (libc::SIGSTOP, &own, &pid),
            (libc::SIGSTOP, &pid, &pid),
            (libc::SIGSTOP, &group, &group),
            (libc::SIGSTOP, &group, &pid),
        ] {
            println!("{prefix:?}: {signal} to {stopped}, and SIGCONT to {continued}");
            send(&[signal], &[stopped]);
            assert_eq!(probe.stop_signal(), Some(signal));
            eventually("the command has stopped", || state_of(&own) == 'T');
            send(&[libc::SIGCONT], &[continued]);
            eventually("both go on", || state_of(&own) == 'S' && state_of(&pid) == 'S');
        }
    }
}

#[test]
fn a_pipe_that_the_command_closes_is_closed() {
    let machine = Machine::new();
    for prefix in prefixes(&machine) {
        let script = "echo $$; exec sleep 100 <&- >&- 5>&-";
        let command = command_after(r#"exec "$@" 5>&1"#, &prefix, &["sh", "-c", script]);
        let mut probe = RunningProbe::of(command);
        assert_eq!(probe.line(), "");
        let input = probe.child.stdin.take().unwrap();
        eventually("its input has no reader", || (&input).write(b"?").is_err());
        assert!(!has_ended(&probe.own_pid));
    }
}

/// An interactive shell on a terminal of its own.
struct TerminalSession {
    script: Child,
    unread: Arc<Mutex<String>>,
}

impl TerminalSession {
    fn new() -> Self {
        let mut script = Command::new("script");
        script.args(["-qc", "exec bash --norc --noediting +o history -i", "/dev/null"]);
        script.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut script = script.process_group(0).spawn().unwrap();
        let (mut screen, unread) = (script.stdout.take().unwrap(), Arc::<Mutex<String>>::default());
        let shown = unread.clone();
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(length @ 1..) = screen.read(&mut bytes) {
                let text = String::from_utf8_lossy(&bytes[..length]);
                print!("{text}");
                shown.lock().unwrap().push_str(&text);
            }
        });
        Self { script, unread }
    }

    fn type_until(&mut self, keys: &str, answer: &str) {
        self.script.stdin.as_ref().unwrap().write_all(keys.as_bytes()).unwrap();
        eventually(&format!("{keys:?} gives {answer:?}"), || {
            let mut unread = self.unread.lock().unwrap();
            unread.find(answer).map(|at| unread.drain(..at + answer.len()).count()).is_some()
        });
    }
}

impl Drop for TerminalSession {
    fn drop(&mut self) {
        self.script.kill().unwrap();
        self.script.wait().unwrap();
    }
}

#[test]
fn job_control_works_in_a_shell() {
    let machine = Machine::new();
    let mut terminal = TerminalSession::new();
    terminal.type_until("PS1='<$?>'\n", "<0>");
    let echo = r#"perl -e '$| = 1; print uc "ready"; print uc while <STDIN>; exit 5'"#;
    for prefix in prefixes(&machine).map(|words| words.join(" ")) {
        // `timeout` makes a process group of its own.
        for command in [format!("{prefix} {echo}"), format!("{prefix} timeout 100 {echo}")] {
            terminal.type_until(&format!("{command}\n"), "READY");
            terminal.type_until("one\n", "ONE");
            terminal.type_until("\x1a", "<148>");
            terminal.type_until("fg\n", "exit 5");
            terminal.type_until("two\n", "TWO");
            terminal.type_until("\x03", "<130>");
        }
        terminal.type_until(&format!("{prefix} {echo} & wait $!\n"), "<149>");
        terminal.type_until("fg\n", "exit 5");
        terminal.type_until("three\n", "THREE");
        terminal.type_until("\x04", "<5>");
    }
}
