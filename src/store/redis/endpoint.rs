//! Where a server is and how to open a connection to it.

use std::{fmt, io, path::PathBuf, sync::Arc};

use rustls::{
    ClientConfig, RootCertStore,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use super::{auth::ServerAuth, url::ServerUrl};
use crate::store::StoreError;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone)]
pub(super) struct Endpoint {
    pub(super) address: Address,
    pub(super) auth: ServerAuth,
    tls: Option<TlsConnector>,
    /// What its certificate must name, if not its host.
    server_name: Option<ServerName<'static>>,
}

impl Endpoint {
    /// Parses `urls`. No error repeats one, as it may hold a password.
    pub(super) fn parse_all(urls: &[String], tls: &Tls) -> Result<Vec<Self>, StoreError> {
        let server_name = tls.server_name.clone().map(ServerName::try_from).transpose();
        let server_name = server_name.map_err(|_| {
            StoreError::failed("the TLS server name for Redis is not a host name or an IP address")
        })?;
        let mut connector = None;
        let mut endpoints = Vec::new();
        for url in urls {
            let ServerUrl { address, settings, uses_tls } = ServerUrl::parse(url).map_err(|cause| {
                StoreError::failed(format!(
                    "the Redis URL is not like redis[s]://[user:password@]host[:port][/database]: {cause}"
                ))
            })?;
            if uses_tls && connector.is_none() {
                connector = Some(tls.connector().map_err(StoreError::failed)?);
            }
            if !uses_tls && (tls.roots.is_some() || tls.identity.is_some() || server_name.is_some())
            {
                return Err(StoreError::failed(format!(
                    "TLS settings are given, but the URL of Redis at {address} does not start with rediss://"
                )));
            }
            endpoints.push(Self {
                address,
                auth: ServerAuth { settings, provider: None },
                tls: connector.clone().filter(|_| uses_tls),
                server_name: server_name.clone(),
            });
        }
        Ok(endpoints)
    }

    /// A server that this one named, reached in the same way. An empty `host` is this one's.
    pub(super) fn peer(&self, host: &str, port: u16) -> Self {
        let host = match (host, &self.address) {
            ("" | "?", Address::Tcp(own, _)) => own,
            ("" | "?", Address::Unix(_)) => "localhost",
            _ => host,
        };
        Self { address: Address::Tcp(host.to_owned(), port), ..self.clone() }
    }

    pub(super) fn uses_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let (host, port) = match &self.address {
            Address::Tcp(host, port) => (host, *port),
            #[cfg(unix)]
            Address::Unix(path) => {
                return Ok(Box::new(tokio::net::UnixStream::connect(path).await?));
            }
            #[cfg(not(unix))]
            Address::Unix(_) => return Err(io::ErrorKind::Unsupported.into()),
        };
        let socket = TcpStream::connect((host.as_str(), port)).await?;
        socket.set_nodelay(true)?;
        // Or the kernel would go on sending commands that were given up long ago.
        socket.set_zero_linger()?;
        let Some(tls) = &self.tls else {
            return Ok(Box::new(socket));
        };
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.clone()).map_err(io::Error::other)?,
        };
        match tls.connect(name, socket).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(io::Error::other(format!("TLS failed: {error}{}", remedy(&error)))),
        }
    }
}

/// What to do about a certificate that was refused, to follow the error.
fn remedy(error: &io::Error) -> &'static str {
    use rustls::CertificateError::{
        BadSignature, NotValidForName, NotValidForNameContext, Other, UnknownIssuer,
    };
    let Some(rustls::Error::InvalidCertificate(fault)) =
        error.get_ref().and_then(|inner| inner.downcast_ref())
    else {
        return "";
    };
    match fault {
        NotValidForName | NotValidForNameContext { .. } => {
            "; `RedisStore::tls_server_name` sets the name to expect"
        }
        UnknownIssuer | BadSignature => "; give its authority to `RedisStore::root_certificates`",
        Other(_) => {
            "; a self-signed certificate must be made with `basicConstraints=CA:FALSE`, and given \
             to `RedisStore::root_certificates`"
        }
        _ => "",
    }
}

/// The settings for `rediss://`. Certificates and the key are PEM.
#[derive(Default)]
pub(super) struct Tls {
    pub(super) roots: Option<Vec<u8>>,
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
    pub(super) server_name: Option<String>,
}

impl Tls {
    /// The redis crate's own TLS set-up panics unless the app has settled on one crypto provider.
    fn connector(&self) -> Result<TlsConnector, String> {
        // ring lacks post-quantum key exchange, but builds in seconds; an app can install another.
        #[allow(deprecated)]
        let provider = CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| Arc::new(ring::default_provider()));
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| format!("the installed rustls provider is unusable: {error}"))?
            .with_root_certificates(self.root_store()?);
        let config = match &self.identity {
            None => builder.with_no_client_auth(),
            Some((chain, key)) => {
                // The parser's error can quote the key.
                let key = PrivateKeyDer::from_pem_slice(key)
                    .map_err(|_| "the client key for Redis is not a private key in PEM")?;
                builder
                    .with_client_auth_cert(certificates(chain, "client certificate")?, key)
                    .map_err(|error| {
                        format!("the client certificate for Redis is unusable: {error}")
                    })?
            }
        };
        Ok(Arc::new(config).into())
    }

    fn root_store(&self) -> Result<RootCertStore, String> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(match &self.roots {
            Some(pem) => certificates(pem, "root certificate")?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if store.is_empty() {
            return Err("there is no usable root certificate to check Redis against: \
                 give one to `RedisStore::root_certificates`"
                .into());
        }
        Ok(store)
    }
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_slice_iter(pem)
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| format!("the {what} for Redis is not a certificate in PEM"))
}
