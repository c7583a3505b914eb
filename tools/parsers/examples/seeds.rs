//! `seeds DIR` writes each parser's valid inputs to a directory of its own, for the fuzzer.

fn main() -> std::io::Result<()> {
    let top = std::path::PathBuf::from(std::env::args_os().nth(1).expect("usage: seeds DIR"));
    for parser in parsers::ALL {
        let dir = top.join(parser.name);
        std::fs::create_dir_all(&dir)?;
        for (number, seed) in (parser.seeds)().into_iter().enumerate() {
            std::fs::write(dir.join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
