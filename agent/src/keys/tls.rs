//! TLS 1.3 with both sides authenticated, trusting one authority and nobody else.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::{AUTHORITY, Keys, KeysError, read};

/// The name of the protocol. Its version is in each frame, where a refusal can explain it.
const ALPN: &[u8] = b"gak-agent";

/// One identity's certificate and key, and the authority that it trusts.
pub(crate) struct Credentials {
    pub(crate) name: String,
    roots: Arc<RootCertStore>,
    certificate: CertificateDer<'static>,
    key: PrivateKeyDer<'static>,
    key_path: PathBuf,
}

impl Credentials {
    pub(crate) fn load(keys: &Keys, asked: Option<&str>, usual: &str) -> Result<Self, KeysError> {
        let name = keys.choose(asked, usual)?;
        let authority = keys.certificate_path(AUTHORITY);
        let mut roots = RootCertStore::empty();
        roots.add(pem(&authority, "certificate")?).map_err(|e| KeysError::file(&authority, e))?;
        let key_path = keys.key_path(&name);
        Ok(Self {
            roots: Arc::new(roots),
            certificate: pem(&keys.certificate_path(&name), "certificate")?,
            key: pem(&key_path, "private key")?,
            key_path,
            name,
        })
    }

    pub(crate) fn client(&self) -> Result<Arc<ClientConfig>, KeysError> {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(|error| self.unusable(error))?
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(vec![self.certificate.clone()], self.key.clone_key())
            .map_err(|error| self.unusable(error))?;
        config.alpn_protocols = vec![ALPN.to_vec()];
        Ok(Arc::new(config))
    }

    pub(crate) fn server(&self) -> Result<Arc<ServerConfig>, KeysError> {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(|error| self.unusable(error))?
            .with_client_cert_verifier(self.verifier()?)
            .with_single_cert(vec![self.certificate.clone()], self.key.clone_key())
            .map_err(|error| self.unusable(error))?;
        config.alpn_protocols = vec![ALPN.to_vec()];
        // A resumed TLS session would skip the check of the certificate's dates.
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }

    pub(crate) fn verifier(&self) -> Result<Arc<dyn ClientCertVerifier>, KeysError> {
        WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider())
            .build()
            .map_err(|error| self.unusable(error))
    }

    /// A key for QUIC's stateless resets that outlives the process: a restarted agent can then
    /// tell its old clients at once that their connections are gone.
    pub(crate) fn reset_key(&self) -> ring::hmac::Key {
        use ring::hkdf::{HKDF_SHA256, Salt};
        let secret = Salt::new(HKDF_SHA256, ALPN).extract(self.key.secret_der());
        let key = secret.expand(&[b"stateless reset"], ring::hmac::HMAC_SHA256);
        key.expect("one block is within what HKDF can make").into()
    }

    fn unusable(&self, error: impl std::fmt::Display) -> KeysError {
        KeysError::file(&self.key_path, format!("cannot be used with {}.pem: {error}", self.name))
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with no system packages"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn pem<T: PemObject>(path: &Path, what: &str) -> Result<T, KeysError> {
    // Keys get pasted through mail and chat, which indent lines and pad them.
    let lines: Vec<_> = read(path)?.lines().map(|line| line.trim().to_owned()).collect();
    T::from_pem_slice(lines.join("\n").as_bytes())
        .map_err(|error| KeysError::file(path, format!("holds no {what} in PEM form ({error})")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::call;
    use crate::transport::{Dialer, Failure, Listener};
    use crate::wire::Hello;
    use crate::{Grant, Rights, Transport};

    /// The client library cannot be made to try these, so they are put together by hand.
    #[tokio::test]
    async fn a_caller_with_no_certificate_or_a_foreign_one_is_told_why_it_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let load = |folder: &str, name: &str| {
            let path = directory.path().join(folder);
            let _ = Keys::create(&path, &Grant::new(Rights::all()));
            Credentials::load(&Keys::at(path), None, name).unwrap()
        };
        let agent = load("ours", "agent");
        let foreign = Credentials { roots: agent.roots.clone(), ..load("theirs", "controller") };
        let builder =
            ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]);
        let mut bare =
            builder.unwrap().with_root_certificates(agent.roots.clone()).with_no_client_auth();
        bare.alpn_protocols = vec![ALPN.to_vec()];

        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &agent).unwrap();
        let address = listener.address.to_string();
        tokio::spawn(async move {
            loop {
                tokio::spawn(listener.accept(|| false).await.secure());
            }
        });
        for (tls, expected) in [
            (Arc::new(bare), "the client presented no certificate"),
            (foreign.client().unwrap(), "the client's certificate is from a foreign authority"),
        ] {
            for transport in [Transport::Quic, Transport::Tcp] {
                let dialer = Dialer::new(&address, transport, tls.clone()).unwrap();
                let called = call(&dialer, Hello::default(), |_| {});
                let called = tokio::time::timeout(std::time::Duration::from_secs(60), called).await;
                let Ok(Err(Failure::Refused(reason))) = called else { panic!("not refused") };
                assert!(reason.starts_with(expected), "{transport}: {reason}");
            }
        }
    }
}
