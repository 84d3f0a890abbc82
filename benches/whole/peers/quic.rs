//! A file over one quinn stream, with large socket buffers and windows.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig};

use super::{BUFFER_BYTES, udp_socket};

const SERVER_NAME: &str = "localhost";
const WINDOW_BYTES: u32 = 16 << 20;

pub(super) fn send(local: SocketAddr, file: &File, certificate: &str) -> Result<()> {
    let identity = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])?;
    fs::write(certificate, identity.cert.der())?;
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut config = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    config.transport_config(transport());
    block_on(async {
        let endpoint = endpoint(local, Some(config))?;
        println!("{}", endpoint.local_addr()?);
        let connection = endpoint.accept().await.context("no one connected")?.await?;
        let mut stream = connection.open_uni().await?;
        loop {
            let mut chunk = Vec::with_capacity(BUFFER_BYTES);
            if file.take(BUFFER_BYTES as u64).read_to_end(&mut chunk)? == 0 {
                break;
            }
            stream.write_chunk(chunk.into()).await?;
        }
        stream.finish()?;
        connection.closed().await;
        Ok(())
    })
}

pub(super) fn receive(
    local: SocketAddr,
    remote: SocketAddr,
    mut file: &File,
    certificate: &str,
) -> Result<()> {
    let mut roots = RootCertStore::empty();
    roots.add(fs::read(certificate)?.into())?;
    let mut config = ClientConfig::with_root_certificates(Arc::new(roots))?;
    config.transport_config(transport());
    block_on(async {
        let endpoint = endpoint(local, None)?;
        let connection = endpoint.connect_with(config, remote, SERVER_NAME)?.await?;
        let mut stream = connection.accept_uni().await?;
        let mut buffer = vec![0; BUFFER_BYTES];
        while let Some(length) = stream.read(&mut buffer).await? {
            file.write_all(&buffer[..length])?;
        }
        // Lets the goodbye go out, without adding QUIC's draining period to the time.
        connection.close(0u32.into(), b"");
        tokio::task::yield_now().await;
        Ok(())
    })
}

fn transport() -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport.stream_receive_window(WINDOW_BYTES.into()).send_window(WINDOW_BYTES.into());
    Arc::new(transport)
}

fn endpoint(local: SocketAddr, server: Option<ServerConfig>) -> Result<Endpoint> {
    let socket = udp_socket(local)?;
    Ok(Endpoint::new(EndpointConfig::default(), server, socket, Arc::new(TokioRuntime))?)
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
