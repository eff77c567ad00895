package auth

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/davfs/davfs/internal/config"
)

var (
	// ErrCertPassword means that the client certificate's password is missing or wrong.
	ErrCertPassword = errors.New("wrong password")
	// ErrNotPinned means that the server's certificate is not the one in trust_server_cert.
	ErrNotPinned = errors.New("the certificate is not the one in trust_server_cert")
)

// tlsConfigs returns the settings for base's origin, and for a proxy or any other that a redirect names.
func tlsConfigs(c *config.Config, base *url.URL) (home, foreign *tls.Config, err error) {
	foreign = &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CACert != "" {
		authorities, err := readCertificates("trust_ca_cert", c.CACert)
		if err != nil {
			return nil, nil, err
		}
		foreign.RootCAs = x509.NewCertPool()
		for _, authority := range authorities {
			foreign.RootCAs.AddCert(authority)
		}
	}
	home = foreign.Clone()
	home.ClientSessionCache = tls.NewLRUClientSessionCache(4)
	// Apache renegotiates TLS 1.2 to ask for a client certificate on one folder.
	home.Renegotiation = tls.RenegotiateFreelyAsClient
	if c.ClientCert != "" {
		certificate, err := clientCertificate(c)
		if err != nil {
			return nil, nil, err
		}
		home.Certificates = []tls.Certificate{certificate}
	}
	if c.ServerCert != "" && SameOrigin(base, c.URL) {
		pins, err := readCertificates("trust_server_cert", c.ServerCert)
		if err != nil {
			return nil, nil, err
		}
		home.InsecureSkipVerify = true // VerifyConnection takes over.
		home.VerifyConnection = verifyPin(pins)
	}
	return home, foreign, nil
}

func verifyPin(pins []*x509.Certificate) func(tls.ConnectionState) error {
	return func(state tls.ConnectionState) error {
		if slices.ContainsFunc(pins, state.PeerCertificates[0].Equal) {
			return nil
		}
		return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: ErrNotPinned}
	}
}

// readCertificates reads PEM, or DER as browsers export it.
func readCertificates(setting, path string) ([]*x509.Certificate, error) {
	data, err := readFile(setting, path)
	if err != nil {
		return nil, err
	}
	der := data
	if isPEM(data) {
		der = nil
		for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
			if block.Type == "CERTIFICATE" {
				der = append(der, block.Bytes...)
			}
		}
	}
	certificates, err := x509.ParseCertificates(der)
	if err != nil || len(certificates) == 0 {
		return nil, fmt.Errorf("%s: %s holds no readable certificate; give a PEM file with BEGIN CERTIFICATE in it", setting, path)
	}
	return certificates, nil
}

func clientCertificate(c *config.Config) (tls.Certificate, error) {
	data, err := readFile("clientcert", c.ClientCert)
	if err != nil {
		return tls.Certificate{}, err
	}
	if isPEM(data) {
		key, err := readFile("clientkey", cmp.Or(c.ClientKey, c.ClientCert))
		if err != nil {
			return tls.Certificate{}, err
		}
		certificate, err := tls.X509KeyPair(data, key)
		if err != nil {
			err = fmt.Errorf("clientcert %s: %w; give its unencrypted key in the same file or as clientkey, or use PKCS#12", c.ClientCert, err)
		}
		return certificate, err
	}
	key, leaf, chain, err := pkcs12.DecodeChain(data, c.Secrets.CertPassword)
	if errors.Is(err, pkcs12.ErrIncorrectPassword) {
		return tls.Certificate{}, fmt.Errorf("clientcert %s: %w; add a line with the file's name and its password to the secrets file %s",
			c.ClientCert, ErrCertPassword, c.Origin.File)
	}
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("clientcert %s: %w; give a PEM or PKCS#12 file", c.ClientCert, err)
	}
	certificate := tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key, Leaf: leaf}
	for _, issuer := range chain {
		certificate.Certificate = append(certificate.Certificate, issuer.Raw)
	}
	return certificate, nil
}

func readFile(setting, path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; check the path and its permissions", setting, err)
	}
	return bytes.TrimPrefix(data, []byte("\ufeff")), nil
}

func isPEM(data []byte) bool { return bytes.Contains(data, []byte("-----BEGIN ")) }
