//! The web page, in Chromium.

use crate::output::machine_with_hostile_names;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// Clicks through the page as a user would, and then replaces the document by what it saw.
const USER_SCRIPT: &str = r#"<script>
const all = selector => [...document.querySelectorAll(selector)];
const paths = () => all('#files td:first-child').map(cell => cell.textContent);
const seen = {headline: all('h1')[0].textContent, charts: all('svg').length, images: all('img').length};
seen.origin = all('#origin')[0].textContent;
seen.titles = all('#files th').map(cell => cell.textContent);
all('#files th')[4].click();
seen.most_missed = paths();
all('#files nav button')[1].click();
seen.second_page = paths();
const filter = all('#files input')[0];
filter.value = '59';
filter.dispatchEvent(new Event('input'));
seen.filtered = paths();
document.documentElement.textContent = `@${encodeURIComponent(JSON.stringify(seen))}@`;
</script>"#;

fn percent_decoded(text: &str) -> Vec<u8> {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap().as_bytes().to_vec();
    for part in parts {
        bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
        bytes.extend(part[2..].bytes());
    }
    bytes
}

#[test]
fn the_page_draws_sorts_pages_and_filters_and_names_stay_text() {
    let machine = machine_with_hostile_names();
    machine.write("/etc/hostname", "# The name.\nkiosk-7\n");
    let file = machine.scratch.path().join("report.html");
    machine.run(&["report", "--html", file.to_str().unwrap()]);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + USER_SCRIPT).unwrap();

    let mut chromium = Command::new("chromium");
    // These tests run as root, for whom Chromium has no sandbox.
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--dump-dom"]);
    chromium.args(["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]);
    chromium.arg(format!("--user-data-dir={}/profile", machine.scratch.path().display()));
    let dom =
        kit::run(chromium.arg(&file)).expect("this test needs Chromium: run scripts/setup test");
    let seen = percent_decoded(dom.split('@').nth(1).unwrap());
    let seen: serde_json::Value = serde_json::from_slice(&seen).expect(&dom);

    assert_eq!(seen["headline"], crate::text(&machine, &["report"]).lines().next().unwrap());
    assert!(seen["charts"] == 3 && seen["images"] == 0, "{seen}");
    let (origin, kernel) =
        (seen["origin"].as_str().unwrap(), crate::last_boot(&machine)["kernel"].clone());
    let year = crate::common::shell("date +%Y", "");
    for part in ["kiosk-7", year.trim(), kernel.as_str().unwrap(), env!("CARGO_PKG_VERSION")] {
        assert!(origin.contains(part), "{origin}");
    }
    let (titles, text) = (seen["titles"].to_string(), crate::text(&machine, &["report"]));
    assert!(titles.contains("Not loaded") && text.contains("Not loaded"), "{titles}\n{text}");
    let most_missed = seen["most_missed"].as_array().unwrap();
    assert_eq!(most_missed.len(), 25);
    assert_eq!(most_missed[0], "/\\x1b[2J\\xc2\\x9b31m");
    assert!(
        most_missed[1].as_str().unwrap().ends_with("<img src=x onerror=document.body.remove()>")
    );
    assert_eq!(most_missed[4], "/lib/59.so");
    assert_eq!(seen["second_page"][0], "/lib/20.so");
    assert_eq!(seen["filtered"], serde_json::json!(["/lib/59.so"]));
}
