//! The code has the shape that docs/architecture.md gives it.

use std::fs;
use std::process::Command;

fn lines_with(pattern: &str, places: &[&str]) -> Vec<String> {
    let mut grep = Command::new("grep");
    grep.args(["-rE", "--include=*.rs", pattern]).args(places).current_dir(kit::workspace());
    kit::run(&mut grep).unwrap().lines().map(String::from).collect()
}

#[test]
fn imports_point_down_the_table_of_modules() {
    let page = fs::read_to_string(kit::workspace().join("docs/architecture.md")).unwrap();
    let rows = page.split_once("## The code").unwrap().1.lines();
    let rows: Vec<_> = rows.filter_map(|row| row.split('|').nth(1)).collect();
    let row = |module: &str| rows.iter().position(|row| row.contains(&format!("`{module}`")));
    for line in lines_with("crate::", &["src"]) {
        let (file, code) = line.split_once(':').unwrap();
        let own = file.split(['/', '.']).nth(1).unwrap();
        assert!(row(own).is_some(), "`{own}` is not in the table");
        for path in code.split("crate::").skip(1) {
            let listed = path.strip_prefix('{').map_or(vec![path], |all| all.split(", ").collect());
            for used in
                listed.iter().filter_map(|at| at.split(|c: char| !c.is_alphanumeric()).next())
            {
                assert!(used == own || row(used) > row(own), "{line}");
            }
        }
    }
}

#[test]
fn only_sys_may_use_unsafe_code() {
    let allowing =
        lines_with(r"(allow|expect)\(unsafe_code", &["src", "tests", "tools", "examples"]);
    assert_eq!(allowing, [concat!("src/sys/mod.rs:#![allow", "(unsafe_code)]")]);
}
