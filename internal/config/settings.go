package config

// setting is the one definition of a name that -o and davfs2.conf accept.
type setting struct {
	name string
	// aliases are davfs2's other names for it.
	aliases []string
	value   value
	// initial is parsed as the default. Where it is empty, shown describes the default.
	initial, shown string
	help           string
	// trusted settings run commands or write files, so a file that others can edit may not set them.
	trusted bool
}

// group is a heading of the reference.
type group struct {
	title    string
	settings []setting
}

// settings lists every setting, bound to the fields of c.
func settings(c *Config) []group {
	return []group{
		{"Files and access", accessSettings(c)},
		{"Saving and locks", savingSettings(c)},
		{"Cache", cacheSettings(c)},
		{"Network", networkSettings(c)},
		{"Authentication and TLS", authSettings(c)},
		{"Configuration and logging", generalSettings(c)},
	}
}

func accessSettings(c *Config) []setting {
	return []setting{
		{name: "uid", value: userID(&c.UID), shown: "the caller", help: "Owner of files that have no other, by name or number."},
		{name: "gid", value: groupID(&c.GID), shown: "the caller's", help: "Group of files that have no other, by name or number."},
		{name: "file_mode", value: mode(&c.FileMode), initial: "644", help: "Mode of files that have none stored."},
		{name: "dir_mode", value: mode(&c.DirMode), initial: "755", help: "Mode of folders that have none stored, and the widest for the root."},
		{name: "grpid", value: toggle(&c.FolderGroups), initial: "0", help: "Give new files their folder's group; nogrpid is the opposite."},
		{name: "store_owners", value: toggle(&c.StoreOwners), initial: "0",
			help: "Keep numeric owners on the server too, and believe those found there. For backups."},
		{name: "ro", value: toggle(&c.ReadOnly), initial: "0", help: "Mount read-only; rw is the opposite."},
		{name: "exec", value: toggle(&c.Exec), initial: "1", help: "Let programs on the mount run; noexec is the opposite."},
		{name: "allow_other", value: toggle(&c.AllowOther), shown: "1 for root through mount(8), else 0",
			help: "Let other users in, as far as uid, gid and the modes permit."},
		{name: "symlinks", value: toggle(&c.Symlinks), initial: "1",
			help: "Store and show symbolic links; nosymlinks is the opposite."},
		{name: "symfollow", value: toggle(&c.FollowLinks), initial: "1",
			help: "Let paths go through the mount's symbolic links. With nosymfollow, a link that another client made cannot lead to a local file."},
	}
}

func savingSettings(c *Config) []setting {
	return []setting{
		{name: "writeback", value: toggle(&c.Writeback), initial: "0",
			help: "Let close return once a change is journalled; davfs sync and unmounting wait for the server, and so does fsync unless that is away."},
		{name: "max_backlog", value: size(&c.MaxBacklog, 1), initial: "1G",
			help: "Undelivered data at which writers are slowed down."},
		{name: "partial_updates", value: toggle(&c.PartialUpdates), initial: "1",
			help: "Send only the changed ranges of a large file, on servers known to support that."},
		{name: "inode32", value: toggle(&c.Inode32), initial: "0", help: "Keep inode numbers within 32 bits, for old 32-bit programs whose stat fails with EOVERFLOW."},
		{name: "use_locks", value: toggle(&c.UseLocks), initial: "1", help: "Lock a file on the server while it is open for writing."},
		{name: "lock_timeout", value: seconds(&c.LockTimeout, 1), initial: "300",
			help: "Lifetime to ask for a lock; it is refreshed while in use."},
		{name: "lock_owner", value: text(&c.LockOwner, "TEXT"), shown: "USER@HOST", help: "Name that others see on this mount's locks."},
	}
}

func cacheSettings(c *Config) []setting {
	return []setting{
		{name: "cache_dir", value: text(&c.CacheDir, "DIR"), shown: "the system's state and cache folders",
			help: "Folder for both the cache and undelivered data, with a subfolder for each URL and user."},
		{name: "cache_size", value: size(&c.CacheSize, 0), initial: "1G", help: "Limit for cached content and listings; undelivered data is never evicted."},
		{name: "file_refresh", value: seconds(&c.FileRefresh, 0), initial: "1", help: "Age at which opening a file asks the server again."},
		{name: "dir_refresh", value: seconds(&c.DirRefresh, 0), initial: "10", help: "Age at which a listing is fetched again."},
		{name: "follow_appends", value: toggle(&c.FollowAppends), initial: "0",
			help: "Let open files carry on into what others append, for tail -f. Only the old end is checked to be unchanged."},
		{name: "prefetch", value: toggle(&c.Prefetch), initial: "1",
			help: "Fetch listings and content before programs ask for them; 0 is for metered links."},
	}
}

func networkSettings(c *Config) []setting {
	return []setting{
		{name: "timeout", aliases: []string{"read_timeout"}, value: seconds(&c.Timeout, 0.001), initial: "60",
			help: "Time without progress after which a call fails with EIO."},
		{name: "connect_timeout", value: seconds(&c.ConnectTimeout, 0), initial: "10",
			help: "Time allowed for opening one connection; 0 leaves it to timeout."},
		{name: "max_conns", value: count(&c.MaxConns, 1), initial: "16", help: "Most requests at a time."},
		{name: "upload_rate", value: rate(&c.UploadRate), initial: "0",
			help: "Most content to send in a second, such as 500K; 0 for no limit. Listings and locks are never held back."},
		{name: "download_rate", value: rate(&c.DownloadRate), initial: "0", help: "The same for content that is fetched."},
		{name: "proxy", value: proxy(&c.Proxy), shown: "https_proxy, http_proxy, all_proxy and no_proxy",
			help: "Proxy, as HOST[:PORT] (port 8080) or an http, https or socks5 URL."},
		{name: "use_proxy", value: toggle(&c.UseProxy), initial: "1", help: "With 0, connect directly whatever else says."},
		{name: "add_header", value: header(&c.Headers),
			help: "Extra request header; may be repeated. In a file, name and value are two fields."},
		{name: "n_cookies", value: count(&c.Cookies, 0), initial: "50", help: "Most session cookies to keep; 0 keeps none."},
		{name: "server_charset", value: text(&c.ServerCharset, "NAME"), shown: "UTF-8", help: "Encoding of file names on the server."},
		{name: "wrong_lengths", value: toggle(&c.WrongLengths), initial: "0",
			help: "Accept a download that is shorter than the server lists it. Only for a server whose lengths are known to be wrong: a file that is cut off then passes for whole."},
		{name: "jmap", value: address(&c.JMAP), help: "JMAP session URL from which to read quotas, with the same credentials."},
	}
}

func authSettings(c *Config) []setting {
	return []setting{
		{name: "username", value: text(&c.Username, "NAME"), shown: "from secrets or ~/.netrc",
			help: "User name on the server. Stored passwords of other users are then ignored."},
		{name: "password_command", value: text(&c.PasswordCommand, "COMMAND"), trusted: true,
			help: "Shell command whose first line of output is the password; run when mounting, and again if the server rejects the password."},
		{name: "bearer_token_command", value: text(&c.TokenCommand, "COMMAND"), trusted: true,
			help: "Shell command that prints a Bearer token; run again when the server rejects the token."},
		{name: "send_basic", value: toggle(&c.SendBasic), initial: "0",
			help: "Send Basic credentials unasked, for servers that never answer 401."},
		{name: "ask_auth", value: toggle(&c.AskAuth), initial: "1", help: "Read missing credentials from the terminal or standard input."},
		{name: "secrets", value: text(&c.SecretsFile, "FILE"), shown: "~/.davfs2/secrets", help: "Secrets file to read after the system's."},
		{name: "trust_ca_cert", aliases: []string{"servercert"}, value: text(&c.CACert, "FILE"),
			help: "Certificate authorities (PEM) to trust instead of the system's."},
		{name: "trust_server_cert", value: text(&c.ServerCert, "FILE"),
			help: "The one certificate (PEM) that the server must present; its names and dates are not checked."},
		{name: "clientcert", value: text(&c.ClientCert, "FILE"), help: "Client certificate with its key, as PKCS#12 or PEM."},
		{name: "clientkey", value: text(&c.ClientKey, "FILE"), help: "Key (PEM) for a clientcert that does not include it."},
	}
}

func generalSettings(c *Config) []setting {
	return []setting{
		{name: "conf", value: text(&c.ConfFile, "FILE"), shown: "~/.davfs2/davfs2.conf",
			help: "Configuration file to read after the system's; only with -o."},
		{name: "notify", value: toggle(&c.Notify), initial: "1",
			help: "In a desktop session, show a notification for conflicts, refused saves and a rejected login; nonotify is the opposite."},
		{name: "log_file", value: text(&c.LogFile, "FILE"), shown: "syslog; standard error in the foreground", trusted: true,
			help: "File to append the log to."},
		{name: "debug", value: debugTopic(&c.Debug, &c.DebugKernel), initial: "0",
			help: "Log in detail. The topic kernel adds every FUSE call; davfs2's other topics all mean 1. Credentials are never logged."},
	}
}

// retired is a set of davfs2 keys that are accepted and have no effect.
type retired struct {
	names  []string
	reason string
}

func retiredSettings() []retired {
	return []retired{
		{[]string{"delay_upload"}, "A save is on the server when close returns. Deferred uploads must be asked for, with writeback."},
		{[]string{"gui_optimize", "sync_on_lookup"}, "One listing always answers for a whole folder, sizes included."},
		{[]string{"if_match_bug", "drop_weak_etags", "precheck"}, "Weak ETags and ignored preconditions are detected and handled."},
		{[]string{"ignore_dav_header"}, "What a server can do is learned from its behaviour too."},
		{[]string{"use_expect100"}, "Expect is sent where it can save an upload, and dropped if the server refuses it."},
		{[]string{"use_compression"}, "Content is read by byte range, which needs it uncompressed."},
		{[]string{"min_propset"}, "ETags and times are needed to notice other people's changes."},
		{[]string{"follow_redirect"}, "Redirects are followed; credentials stay with the mounted origin."},
		{[]string{"sharepoint_href_bug"}, "Unescaped names in listings are always accepted."},
		{[]string{"lock_refresh"}, "Locks are refreshed by the lifetime that the server granted."},
		{[]string{"retry", "max_retry", "max_upload_attempts"}, "Retries back off by themselves, and a queued change is never given up."},
		{[]string{"backup_dir"}, "Content that the server refused is in davfs recover."},
		{[]string{"table_size", "buf_size", "minimize_mem"}, "Tables and buffers size themselves, and idle memory is returned."},
		{[]string{"dav_user", "dav_group"}, "Nothing is setuid: the daemon runs as whoever mounts."},
		{[]string{"kernel_fs", "ignore_home", "allow_cookie", "use_displayname"}, "davfs2 itself has dropped these."},
	}
}

// mountOnlyOptions are meant for mount(8) or the kernel, and need nothing from davfs.
func mountOnlyOptions() []string {
	return []string{
		"defaults", "auto", "noauto", "user", "users", "nouser", "owner", "group", "nofail", "_netdev", "no_netdev",
		"comment", "suid", "nosuid", "dev", "nodev", "async", "atime", "noatime", "relatime", "norelatime",
		"strictatime", "diratime", "nodiratime", "lazytime", "default_permissions", "helper", "uhelper",
	}
}
