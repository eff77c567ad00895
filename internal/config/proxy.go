package config

import (
	"cmp"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpproxy"
)

// ProxyFor returns the function that picks the proxy, or nil, for a URL. The result carries the
// proxy's credentials.
func (c *Config) ProxyFor(getenv func(string) string) func(*url.URL) (*url.URL, error) {
	variable := func(name string) string { return cmp.Or(getenv(name), getenv(strings.ToUpper(name))) }
	pick := (&httpproxy.Config{
		HTTPProxy:  cmp.Or(variable("http_proxy"), variable("all_proxy")),
		HTTPSProxy: cmp.Or(variable("https_proxy"), variable("all_proxy")),
		NoProxy:    variable("no_proxy"),
	}).ProxyFunc()
	if c.Proxy != "" {
		named, err := url.Parse(c.Proxy)
		pick = func(*url.URL) (*url.URL, error) { return named, err }
	}
	return func(target *url.URL) (*url.URL, error) {
		if !c.UseProxy {
			return nil, nil
		}
		proxy, err := pick(target)
		if proxy == nil || c.Secrets.ProxyUser == "" {
			return proxy, err
		}
		withLogin := *proxy
		withLogin.User = url.UserPassword(c.Secrets.ProxyUser, c.Secrets.ProxyPassword)
		return &withLogin, nil
	}
}
