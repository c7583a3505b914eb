//! The code has the shape that docs/architecture.md gives it.

use std::process::Command;

fn lines_with(pattern: &str, places: &[&str]) -> Vec<String> {
    let mut grep = Command::new("grep");
    grep.args(["-rE", "--include=*.rs", pattern]).args(places).current_dir(kit::workspace());
    kit::run(&mut grep).unwrap().lines().map(String::from).collect()
}

#[test]
fn only_sys_may_use_unsafe_code() {
    let allowing =
        lines_with(r"(allow|expect)\(unsafe_code", &["src", "tests", "tools", "examples"]);
    assert_eq!(allowing, [concat!("src/sys/mod.rs:#![allow", "(unsafe_code)]")]);
}
