//! An exported plan that an argument names. `-` is standard input or output.

use anyhow::{Context, Result, ensure};
use engine::store::atomic::replace_path;
use engine::store::envelope::{seal, unseal};
use engine::store::{self, MAX_FILE_SIZE};
use model::plan::Plan;
use model::units::Bytes;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

pub(super) fn is_stream(path: &Path) -> bool {
    path == Path::new("-")
}

pub(super) fn read(path: &Path) -> Result<Plan> {
    if !is_stream(path) {
        return store::load_path(path);
    }
    let mut bytes = Vec::new();
    io::stdin().take(MAX_FILE_SIZE.0 + 1).read_to_end(&mut bytes).context("standard input")?;
    ensure!(
        Bytes(bytes.len() as u64) <= MAX_FILE_SIZE,
        "standard input: it is larger than the limit of {} MiB",
        MAX_FILE_SIZE.as_mib()
    );
    unseal(&bytes).context("standard input")
}

pub(super) fn write(path: &Path, plan: &Plan) -> Result<()> {
    let bytes = seal(plan)?;
    if !is_stream(path) {
        return replace_path(path, &bytes)
            .with_context(|| format!("cannot write {}", path.display()));
    }
    let mut output = io::stdout().lock();
    ensure!(!output.is_terminal(), "a plan is not text: redirect the output, or name a file");
    output.write_all(&bytes).and_then(|()| output.flush()).context("cannot write the plan")
}
