//! `gak keygen`.

use std::path::PathBuf;

use gak_fabrics::Key;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to create, readable only by you. An existing file is never replaced
    file: PathBuf,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    Key::generate()?.write(&args.file)?;
    errln!("wrote {}; copy it to every host, and name it with --key-file", args.file.display());
    Ok(())
}
