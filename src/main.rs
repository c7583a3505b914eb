fn main() -> std::process::ExitCode {
    bootprefetch::cli::main()
}
