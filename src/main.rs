fn main() -> std::process::ExitCode {
    oncefs::run()
}
