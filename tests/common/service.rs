//! Launch prefetch, running on a test's machine.

use super::{Machine, eventually, shell};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

pub struct Service(Child);

impl Service {
    /// Returns when it is listening.
    pub fn start(machine: &Machine) -> Self {
        let mut child = machine.command(&["apps"]).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        assert!(lines.any(|line| line.contains("watching for launches")), "it did not start");
        std::thread::spawn(move || {
            for line in lines {
                eprintln!("{line}");
            }
        });
        Self(child)
    }

    pub fn signal(&self, name: &str) {
        shell(&format!("kill -{name} $1"), self.0.id().to_string());
    }

    /// A number from its `/proc/PID/status`.
    pub fn status(&self, key: &str) -> u64 {
        let table = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        linux::kernel::field(&table, key).unwrap()
    }

    /// The ids of its jobs' processes, each followed by a space.
    fn jobs(&self) -> String {
        std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.0.id())).unwrap()
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs().is_empty()
    }

    /// Returns when a job sees every open. A recorder starts its listener once it does.
    pub fn await_recording(&self) {
        let threads = "for pid in $1; do cat /proc/$pid/task/*/comm || :; done";
        eventually("a job records", || shell(threads, self.jobs()).contains("listener"));
    }

    pub fn await_jobs(&self) {
        eventually("its jobs are done", || !self.has_jobs());
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.signal("CONT");
        self.signal("TERM");
        self.0.wait().unwrap();
    }
}

impl Machine {
    /// A shell script that runs in the system's root, so that its paths are relative.
    pub fn script(&self, path: &str, body: &str) {
        self.write(path, format!("#!/bin/sh -e\ncd {}\n{body}\n", self.path("/").display()));
        std::fs::set_permissions(self.path(path), PermissionsExt::from_mode(0o755)).unwrap();
    }

    pub fn launch(&self, path: &str, arguments: &[&str]) {
        kit::run(Command::new(self.path(path)).args(arguments).current_dir(self.path("/")))
            .unwrap();
    }

    /// Runs `launches` from a cold cache, with the service running.
    pub fn with_service(&mut self, launches: impl FnOnce(&Self, &Service)) {
        self.power_cycle();
        launches(self, &Service::start(self));
    }

    /// The paths of the applications that have a plan.
    pub fn apps(&self) -> Vec<String> {
        let list = self.json(&["apps", "list"]);
        let paths =
            list["apps"].as_array().unwrap().iter().map(|app| app["path"].as_str().unwrap());
        let mut paths: Vec<_> = paths.map(String::from).collect();
        paths.sort();
        paths
    }

    pub fn app_files(&self, app: &str) -> Vec<String> {
        let plan = self.json(&["show", "--app", app, "--sort", "path"]);
        let files = plan["phases"][0]["files"].as_array().unwrap();
        files.iter().map(|file| file["path"].as_str().unwrap().to_owned()).collect()
    }
}
