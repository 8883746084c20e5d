//! Which servers are trusted: those with a known issuer, and as for curl, those whose own certificate the user has named.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    named: Vec<CertificateDer<'static>>,
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than AWS-LC")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// It trusts the `named` certificates beside those of the system. `None` if there are none at all.
pub fn client_config(named: &[CertificateDer<'static>]) -> Option<ClientConfig> {
    let verifier = Verifier::new(rustls_native_certs::load_native_certs().certs, named)?;
    let versions =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().ok()?;
    Some(versions.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
}

impl Verifier {
    fn new(system: Vec<CertificateDer<'static>>, named: &[CertificateDer<'static>]) -> Option<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(system.into_iter().chain(named.iter().cloned()));
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build().ok()?;
        Some(Self { usual, named: named.to_vec() })
    }
}

/// These two come only after its dates have been found right.
fn lacks_only_an_issuer(error: &CertificateError) -> bool {
    *error == CertificateError::UnknownIssuer || format!("{error:?}").contains("CaUsedAsEndEntity")
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(own, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(error))
                if lacks_only_an_issuer(&error) && self.named.contains(own) =>
            {
                verify_server_name(&ParsedCertificate::try_from(own)?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rustls::pki_types::pem::PemObject;

    use super::*;

    /// From `openssl req -x509`, for 127.0.0.1 and the years 2027 to 2125.
    const SELF_SIGNED: &str = "-----BEGIN CERTIFICATE-----
MIIBQzCB9qADAgECAhQVuBdlvYFzF8JVZTL01D5q91a21DAFBgMrZXAwDjEMMAoG
A1UEAwwDbmFzMCAXDTI2MTIzMDEwMDgxMVoYDzIxMjYxMjA2MTAwODExWjAOMQww
CgYDVQQDDANuYXMwKjAFBgMrZXADIQDBm24DyDQ9pDQhYZcQ6FO6zHJMlwXuxq72
B01Mvzx3WqNkMGIwHQYDVR0OBBYEFEC9GCZddodXNW/BT0r7KkyeUl8vMB8GA1Ud
IwQYMBaAFEC9GCZddodXNW/BT0r7KkyeUl8vMA8GA1UdEwEB/wQFMAMBAf8wDwYD
VR0RBAgwBocEfwAAATAFBgMrZXADQQA495lGHD3u1HoCa3hzM2yLkNJTEc0OzvjD
e1BC2U+Mq/gd99J1PRkAERPZJ0mSk5KVUH39+4nvQonR6K+M3TQD
-----END CERTIFICATE-----";

    #[test]
    fn a_servers_own_certificate_counts_if_it_is_named_and_for_its_names_and_dates() {
        let own = CertificateDer::from_pem_slice(SELF_SIGNED.as_bytes()).unwrap();
        let is_trusted = |verifier: &Verifier, name: &'static str, year: u64| {
            let now = UnixTime::since_unix_epoch(Duration::from_hours((year - 1970) * 8766));
            verifier.verify_server_cert(&own, &[], &name.try_into().unwrap(), &[], now).is_ok()
        };
        let named = &Verifier::new(Vec::new(), std::slice::from_ref(&own)).unwrap();
        assert!(is_trusted(named, "127.0.0.1", 2030));
        assert!(!is_trusted(named, "127.0.0.2", 2030));
        assert!(!is_trusted(named, "127.0.0.1", 2020) && !is_trusted(named, "127.0.0.1", 2200));
        assert!(!is_trusted(&Verifier::new(vec![own.clone()], &[]).unwrap(), "127.0.0.1", 2030));
    }
}
