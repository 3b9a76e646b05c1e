//! Other people's programs, on loopback.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use super::{Finished, Process, World, until};

/// With nothing of the user's own settings, and no proxy.
pub(crate) fn program(world: &World, name: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(name);
    command
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
        .env("HOME", world.path("user"));
    command.current_dir(world.path("")).args(arguments);
    command
}

#[track_caller]
pub(crate) fn run(world: &World, name: &str, arguments: &[&str]) -> Finished {
    Process::spawn(&mut program(world, name, arguments)).finish()
}

#[track_caller]
pub(crate) fn serve(command: &mut Command, address: SocketAddr) -> Process {
    let mut server = Process::spawn(command);
    until("the server listens", || {
        server.assert_running();
        TcpStream::connect(address).is_ok()
    });
    server
}
