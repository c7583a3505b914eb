use crate::apps::catalogue::{Catalogue, MAX_APPS};
use crate::apps::identity::{AppId, InterpreterTarget, runs_others, target};
use model::plan::Plan;
use model::plan::merge::{merge, merge_common};
use model::testing::{each_page, one_phase, path, ranges, recording, seeded, traced, traces_of};
use proptest::prelude::*;

#[test]
fn the_arguments_of_interpreters_and_loaders_are_understood() {
    use InterpreterTarget::{File, Named, Nothing};
    let cases: [(&str, InterpreterTarget); 14] = [
        ("python3.11 -u -W ignore app.py document", File(b"app.py")),
        ("python3 -m http.server 80", Named(b"http.server")),
        ("python3 -c print(1)", Nothing),
        ("python3", Nothing),
        ("java -Xmx1g -jar /opt/ide.jar", File(b"/opt/ide.jar")),
        ("java -cp a.jar:b.jar org.Main x", Named(b"org.Main")),
        ("bash -e -o pipefail run.sh", File(b"run.sh")),
        ("sh -ec ls", Nothing),
        ("perl -I lib -p tool.pl", File(b"tool.pl")),
        ("node --require hook main.js", File(b"main.js")),
        ("dotnet exec app.dll", File(b"app.dll")),
        ("ld-linux-x86-64.so.2 --library-path /lib ./game", File(b"./game")),
        ("flatpak run --branch=stable org.gimp.GIMP", Named(b"org.gimp.GIMP")),
        ("flatpak update", Nothing),
    ];
    for (line, expected) in cases {
        let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let program = path(&format!("/usr/bin/{}", line.split(' ').next().unwrap()));
        assert!(runs_others(&program), "{line}");
        assert_eq!(target(&program, &words[1..]), expected, "{line}");
    }
    for plain in ["/usr/bin/sha256sum", "/usr/bin/python3-config", "/usr/bin/javac"] {
        assert!(!runs_others(&path(plain)), "{plain}");
    }
}

#[test]
fn an_application_is_its_file_name_and_a_hash_of_its_path() {
    let [here, there] = ["/a/tool", "/b/tool"].map(|program| AppId::of(path(program)).name);
    assert!(here.starts_with("tool-") && there.starts_with("tool-") && here != there);
    assert_eq!(path("/a/b").join(b"./../../../c//d"), Some(path("/c/d")));
}

fn launch(catalogue: &mut Catalogue, name: &str, user: u32) {
    catalogue.launched_cold(name, &path("/x"), user, &Plan::default());
}

#[test]
fn one_user_cannot_crowd_another_out() {
    let mut catalogue = Catalogue::default();
    launch(&mut catalogue, "editor", 1000);
    for number in 0..500 {
        launch(&mut catalogue, &format!("flood{number}"), 1001);
    }
    assert_eq!(catalogue.apps.len(), MAX_APPS);
    assert!(catalogue.get("editor").is_some() && catalogue.get("flood499").is_some());
}

#[test]
fn only_being_warm_unaided_in_boot_after_boot_loses_a_plan() {
    let mut catalogue = Catalogue::default();
    for _ in 0..3 {
        for name in ["mail", "editor"] {
            launch(&mut catalogue, name, 0);
        }
    }
    for _ in 0..10 {
        launch(&mut catalogue, "mail", 0);
        assert_eq!(catalogue.anticipate(), ["editor"]);
        catalogue.launched_warm("editor", true);
    }
    for _ in 0..10 {
        catalogue.launched_warm("editor", false);
    }
    for _ in 0..2 {
        catalogue.launched_warm("editor", true);
    }
    assert!(catalogue.get("editor").is_some());
    catalogue.launched_warm("editor", true);
    assert!(catalogue.get("editor").is_none());
}

#[test]
fn a_launchs_plan_has_what_two_of_three_launches_used() {
    let launches =
        [0..10, 5..20, 15..30].map(|pages| one_phase(vec![traced("/a", &pages.into(), 0)]));
    let plan = merge_common(&traces_of(&launches));
    assert_eq!(ranges(&plan.files[0].pages()), [5..10, 15..20]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_launchs_plan_is_a_valid_part_of_the_union(launches in prop::collection::vec(recording(), 1..4)) {
        let traces = traces_of(&launches);
        let (common, all) = (merge_common(&traces), merge(&traces));
        prop_assert!(common.check().is_ok());
        for file in &common.files {
            let whole = all.file(&file.path).unwrap().pages();
            prop_assert!(each_page(&file.pages()).is_subset(&each_page(&whole)));
        }
    }
}
