//! `gak bench-cluster`: a trace in real time, with its hosts spread over machines.

use std::path::PathBuf;

use gak_bench_cluster::Machine;

use crate::lab::live::{LiveArgs, host_command};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("where").required(true).args(["ssh", "slurm", "machines"]))]
pub(crate) struct Args {
    /// Start hosts on these machines through ssh
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    ssh: Vec<String>,

    /// Start hosts on every node of the Slurm allocation that this runs in
    #[arg(long)]
    slurm: bool,

    /// Start hosts on these machines through --launcher
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', requires = "launcher")]
    machines: Vec<String>,

    /// A command that runs its arguments on the machine {}, such as "ip netns exec {}"
    #[arg(long, value_name = "COMMAND", conflicts_with_all = ["ssh", "slurm"])]
    launcher: Option<String>,

    /// Where gak is on the machines [default: where it is here]
    #[arg(long, value_name = "PATH")]
    program: Option<PathBuf>,

    #[command(flatten)]
    live: LiveArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let host = host_command(args.program)?;
    let machines: Result<Vec<_>, _> = match &args.launcher {
        _ if args.slurm => Machine::slurm(&host),
        Some(how) => args.machines.iter().map(|name| Machine::through(how, name, &host)).collect(),
        None => args.ssh.iter().map(|name| Machine::ssh(name, &host)).collect(),
    };
    args.live.run(&machines?)
}
