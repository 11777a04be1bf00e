//! The flags that attach a command to an agent, in place of joining a cluster.

use std::path::PathBuf;

use gak_agent::{ClientOptions, Transport};

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Remote", about = None, long_about = None)]
pub(crate) struct RemoteArgs {
    /// Attach to the agent at HOST:PORT, instead of joining a cluster
    #[arg(long, value_name = "ADDR", requires = "keys")]
    remote: Option<String>,

    /// The directory of keys, from `gak agent keys` or `gak agent issue --out`
    #[arg(long, value_name = "DIR", requires = "remote", value_hint = clap::ValueHint::DirPath)]
    keys: Option<PathBuf>,

    /// Which identity in that directory [default: controller, or the only one]
    #[arg(long, value_name = "NAME", requires = "remote")]
    identity: Option<String>,

    /// quic, tcp, or auto for QUIC with TCP to fall back on [default: auto]
    #[arg(long, value_name = "NAME", requires = "remote")]
    transport: Option<Transport>,
}

impl RemoteArgs {
    /// `None` without `--remote`.
    pub(crate) fn options(&self) -> Option<ClientOptions> {
        let options = ClientOptions::new(self.remote.as_ref()?, self.keys.as_ref()?);
        let options = self.identity.iter().fold(options, ClientOptions::identity);
        Some(options.transport(self.transport.unwrap_or_default()))
    }
}
