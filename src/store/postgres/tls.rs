//! Sets up rustls as `sslmode` and the certificate options ask.

use std::{env, fs, path::PathBuf, sync::Arc};

use rustls::{
    ClientConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::verifier::{Authorities, Verifier};

/// The values of `sslmode`, from the weakest to the strictest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Mode {
    /// The ways to connect, each tried if the one before fails.
    pub(super) fn attempts(self) -> &'static [SslMode] {
        match self {
            Self::Disable => &[SslMode::Disable],
            Self::Allow => &[SslMode::Disable, SslMode::Prefer],
            Self::Prefer => &[SslMode::Prefer, SslMode::Disable],
            Self::Require | Self::VerifyCa | Self::VerifyFull => &[SslMode::Require],
        }
    }
}

pub(super) struct TlsSettings {
    pub(super) mode: Mode,
    pub(super) is_default_mode: bool,
    pub(super) trusts_system: bool,
    pub(super) root_file: Option<String>,
    pub(super) certificate_file: Option<String>,
    pub(super) key_file: Option<String>,
    pub(super) sends_name: bool,
    pub(super) is_direct: bool,
}

impl TlsSettings {
    /// Whoever names an authority does not expect plain text when the server fails its check.
    pub(super) fn require_if_root_is_named(&mut self, has_root_pem: bool) {
        if self.is_default_mode && (has_root_pem || self.root_file.is_some()) {
            self.mode = self.mode.max(Mode::Require);
        }
    }

    /// `root_pem` takes the place of the authorities that the options name.
    pub(super) fn connector(&self, root_pem: Option<&[u8]>) -> Result<MakeRustlsConnect, String> {
        // ring lacks post-quantum key exchange, but builds in seconds; an app can install another.
        #[allow(deprecated)]
        let fallback = || Arc::new(ring::default_provider());
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(fallback);
        let verifier = Verifier {
            authorities: self.roots(root_pem)?.map(Authorities::new).transpose()?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| format!("rustls cannot use its installed provider: {error}"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match self.read("sslcert", &self.certificate_file, "postgresql.crt")? {
            Some(chain) => {
                let key = self.read("sslkey", &self.key_file, "postgresql.key")?;
                // The parser's own error can quote the key.
                let key = (key.and_then(|pem| PrivateKeyDer::from_pem_slice(&pem).ok()))
                    .ok_or("`sslcert` needs `sslkey`, an unencrypted private key in PEM")?;
                (builder.with_client_auth_cert(parse_pem(&chain, "`sslcert`")?, key))
                    .map_err(|error| format!("`sslcert` and `sslkey` are unusable: {error}"))?
            }
            None if self.key_file.is_some() && self.mode != Mode::Disable => {
                return Err("`sslkey` needs `sslcert`".into());
            }
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }

    /// `None` if any certificate will do.
    fn roots(&self, pem: Option<&[u8]>) -> Result<Option<Vec<CertificateDer<'static>>>, String> {
        if let Some(pem) = pem {
            return parse_pem(pem, "`root_certificates`").map(Some);
        }
        if !self.trusts_system
            && let Some(pem) = self.read("sslrootcert", &self.root_file, "root.crt")?
        {
            return parse_pem(&pem, "`sslrootcert`").map(Some);
        }
        match self.mode {
            Mode::VerifyFull => Ok(Some(rustls_native_certs::load_native_certs().certs)),
            // Anybody can get a certificate from a public authority, for some name.
            Mode::VerifyCa => Err("`sslmode=verify-ca` needs `sslrootcert`".into()),
            _ => Ok(None),
        }
    }

    /// The file that `option` names, or else the one in libpq's directory if it exists.
    fn read(
        &self,
        option: &str,
        path: &Option<String>,
        usual_name: &str,
    ) -> Result<Option<Vec<u8>>, String> {
        let usual = || Some(env::home_dir()?.join(".postgresql").join(usual_name));
        let path = path.as_ref().map(PathBuf::from).or_else(|| usual().filter(|at| at.exists()));
        let content = path.filter(|_| self.mode != Mode::Disable).map(fs::read).transpose();
        content.map_err(|error| format!("the file for `{option}` cannot be read: {error}"))
    }
}

fn parse_pem(pem: &[u8], source: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{source} does not hold certificates in PEM")),
    }
}
