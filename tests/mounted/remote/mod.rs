//! A remote on S3, with the delays and the time limits of the real program.

mod copies;
mod holders;
mod links;
mod profiles;
mod providers;
mod server;

use std::fs;
use std::ops::Deref;
use std::process::Command;

use self::server::{Call, Server};
use crate::harness::{Sandbox, fail, succeed};

const URL: &str = "s3://bucket/p";

/// A sandbox whose commands know of one server, and of no other account, proxy or profile.
struct Cloud {
    /// First, so that its unmount still finds the server.
    sandbox: Sandbox,
    server: Server,
}

impl Deref for Cloud {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Cloud {
    fn new() -> Self {
        Self { sandbox: Sandbox::new(), server: Server::start() }
    }

    fn mounted() -> Self {
        let cloud = Self::new();
        cloud.run(&format!("init store --remote {URL}"));
        cloud.run("mount store mnt");
        cloud
    }

    /// The store that sent the file is unmounted.
    fn holding(name: &str, bytes: &[u8]) -> Self {
        let cloud = Self::mounted();
        cloud.write(name, bytes);
        cloud.umount();
        cloud
    }

    fn without_keys(&self, line: &str) -> Command {
        let mut command = self.sandbox.oncefs(&Vec::from_iter(line.split(' ')));
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", self.outside(""));
        command.env("AWS_ENDPOINT_URL", format!("http://{}", self.server.address));
        command
    }

    fn oncefs(&self, line: &str) -> Command {
        let mut command = self.without_keys(line);
        command.env("AWS_ACCESS_KEY_ID", "id").env("AWS_SECRET_ACCESS_KEY", "secret");
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        succeed(&mut self.oncefs(line))
    }

    #[track_caller]
    fn refuses(&self, line: &str, reason: &str) {
        fail(&mut self.oncefs(line), 1, reason);
    }

    /// Replaces the unmounted store by one that is restored with these flags, and mounts that.
    #[track_caller]
    fn start_over(&self, flags: &str, options: &str) {
        fs::remove_dir_all(&self.store).unwrap();
        self.run(format!("restore {URL} store {flags}").trim_end());
        self.run(&format!("mount store mnt -o {options}"));
    }

    /// The requests of one kind since the last look at any, and their bytes.
    fn traffic(&self, call: Call, folder: &str) -> (usize, usize) {
        let requests = self.server.requests().into_iter().filter(|request| request.is(call, folder));
        requests.fold((0, 0), |(count, bytes), request| (count + 1, bytes + request.bytes))
    }
}
