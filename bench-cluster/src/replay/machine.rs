//! How a host's process is started: here, or through ssh, Slurm or any other launcher.
//!
//! The coordinator talks to each over its standard input and output, so no port is opened, no file
//! is shared, and a host ends when the coordinator does.

use std::ffi::{OsStr, OsString};
use std::process::Command;

use crate::error::{InputError, quote};

/// Somewhere to run hosts, and the command that starts one there.
///
/// In every constructor, `host` is the program that calls [`serve_host`](crate::serve_host) and its
/// arguments, as they would be typed on that machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Machine {
    name: Option<String>,
    command: Vec<OsString>,
}

impl Machine {
    /// This machine.
    pub fn local(host: &[OsString]) -> Self {
        Self { name: None, command: host.to_vec() }
    }

    /// A machine that `ssh` reaches without asking for a password.
    pub fn ssh(name: &str, host: &[OsString]) -> Result<Self, InputError> {
        // ssh hands its arguments to a shell.
        let quoted =
            |word: &OsString| format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"));
        let host: Vec<_> = host.iter().map(|word| quoted(word).into()).collect();
        Self::through("ssh -T -o BatchMode=yes {}", name, &host)
    }

    /// Every node of the Slurm allocation that this process runs in.
    pub fn slurm(host: &[OsString]) -> Result<Vec<Self>, InputError> {
        let nodes = std::env::var_os("SLURM_JOB_NODELIST").ok_or_else(|| {
            InputError::new("SLURM_JOB_NODELIST is not set; run this under sbatch or salloc")
        })?;
        let listing = Command::new("scontrol").args(["show", "hostnames"]).arg(nodes).output();
        let listing =
            listing.map_err(|cause| InputError::new(format!("cannot run scontrol: {cause}")))?;
        if !listing.status.success() {
            let said = String::from_utf8_lossy(&listing.stderr);
            return Err(InputError::new(format!("scontrol failed: {}", said.trim())));
        }
        let srun = "srun --quiet --overlap --nodes=1 --ntasks=1 --cpu-bind=none --nodelist={}";
        let names = String::from_utf8_lossy(&listing.stdout);
        names.split_whitespace().map(|name| Self::through(srun, name, host)).collect()
    }

    /// A machine behind any launcher, such as `ip netns exec {}`, where `{}` stands for `name`.
    ///
    /// The launcher is split at spaces, and no shell reads it.
    pub fn through(launcher: &str, name: &str, host: &[OsString]) -> Result<Self, InputError> {
        let odd = |c: char| c.is_whitespace() || c.is_control();
        if name.is_empty() || name.starts_with('-') || name.contains(odd) {
            return Err(InputError::new(format!("{} is not a machine's name", quote(name))));
        }
        let launcher = launcher.split_whitespace().map(|word| word.replace("{}", name).into());
        Ok(Self { name: Some(name.to_owned()), command: launcher.chain(host.to_vec()).collect() })
    }

    pub(super) fn command(&self) -> Command {
        let mut words = self.command.iter().map(OsString::as_os_str);
        let mut command = Command::new(words.next().unwrap_or(OsStr::new("")));
        command.args(words);
        command
    }

    /// How messages name a host here.
    pub(super) fn describe(&self, host: u64) -> String {
        match &self.name {
            Some(name) => format!("host {host} on {name}"),
            None => format!("host {host}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_reaches_the_remote_shell_as_text() {
        let machine = Machine::ssh("me@node1", &["/opt/it's $HOME/gak".into()]).unwrap();
        assert_eq!(machine.command[4..], ["me@node1", r"'/opt/it'\''s $HOME/gak'"]);
    }

    #[test]
    fn a_name_that_a_launcher_would_take_for_a_flag_is_refused() {
        assert!(["-v", "", "a b"].iter().all(|name| Machine::ssh(name, &[]).is_err()));
    }
}
