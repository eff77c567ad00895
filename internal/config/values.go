package config

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/davfs/davfs/internal/base/account"
)

// value parses one kind of setting into its field.
type value struct {
	// form is how the reference writes the value.
	form string
	set  func(string) error
	// optional values mean 1 when left out, and 0 when the name has the prefix "no".
	optional bool
	// numeric values may have trailing junk in a file, as in davfs2.
	numeric bool
	// pair values are two fields in a file and NAME:VALUE in an option.
	pair bool
}

func toggle(field *bool) value {
	return value{form: "0|1", optional: true, numeric: true, set: func(s string) error {
		switch strings.ToLower(s) {
		case "1", "true", "yes", "on":
			*field = true
		case "0", "false", "no", "off":
			*field = false
		default:
			return errors.New("use 0 or 1")
		}
		return nil
	}}
}

func text(field *string, form string) value {
	return value{form: form, set: func(s string) error {
		*field = s
		return nil
	}}
}

func count(field *int, least int) value {
	return value{form: "N", numeric: true, set: func(s string) error {
		n, err := strconv.ParseUint(s, 10, 16)
		if err != nil || int(n) < least {
			return fmt.Errorf("use a whole number from %d to %d", least, math.MaxUint16)
		}
		*field = int(n)
		return nil
	}}
}

func mode(field *uint32) value {
	return value{form: "OCTAL", set: func(s string) error {
		n, err := strconv.ParseUint(s, 8, 12)
		if err != nil {
			return errors.New("use an octal mode such as 640")
		}
		*field = uint32(n) & 0o777
		return nil
	}}
}

// splitNumber separates a leading unsigned decimal number from its unit.
func splitNumber(s string) (number float64, unit string, ok bool) {
	unit = strings.TrimLeft(s, "0123456789.")
	number, err := strconv.ParseFloat(s[:len(s)-len(unit)], 64)
	return number, strings.ToLower(unit), err == nil
}

func seconds(field *time.Duration, least float64) value {
	units := map[string]float64{"": 1, "s": 1, "ms": 0.001, "m": 60, "min": 60, "h": 3600}
	return value{form: "SECONDS", numeric: true, set: func(s string) error {
		n, unit, ok := splitNumber(s)
		scale, known := units[unit]
		if n *= scale; !ok || !known || n < least || n > math.MaxUint32 {
			return fmt.Errorf("use a number of seconds, at least %g, such as 30 or 1.5", least)
		}
		*field = time.Duration(n * float64(time.Second))
		return nil
	}}
}

func size(field *int64, least int64) value {
	units := map[string]float64{"": 1 << 20, "b": 1}
	for i, prefix := range []string{"k", "m", "g", "t"} {
		for _, suffix := range []string{"", "b", "ib"} {
			units[prefix+suffix] = float64(int64(1) << (10 * (i + 1)))
		}
	}
	return value{form: "SIZE", numeric: true, set: func(s string) error {
		n, unit, ok := splitNumber(s)
		scale, known := units[unit]
		if n *= scale; !ok || !known || n < float64(least) || n > 1<<60 {
			return errors.New("use a number of MiB, or a size such as 512K or 2G")
		}
		// The smallest size is one byte, since lower layers take zero to mean their default.
		*field = max(int64(n), 1)
		return nil
	}}
}

// rate is a size a second, or 0 for no limit.
func rate(field *int64) value {
	const least = 1 << 10
	return value{form: "SIZE", numeric: true, set: func(s string) error {
		if n, _, ok := splitNumber(s); ok && n == 0 {
			*field = 0
		} else if size(field, least).set(s) != nil {
			return errors.New("use a size a second of at least 1K, such as 500K or 2M, or 0 for no limit")
		}
		return nil
	}}
}

func userID(field *uint32) value {
	return id(field, "user", func(name string) (uint32, error) {
		u, err := account.UserNamed(name)
		return u.UID, err
	})
}

func groupID(field *uint32) value { return id(field, "group", account.GroupNamed) }

func id(field *uint32, kind string, lookup func(string) (uint32, error)) value {
	return value{form: strings.ToUpper(kind), set: func(s string) error {
		if n, err := strconv.ParseUint(s, 10, 32); err == nil {
			*field = uint32(n)
			return nil
		}
		n, err := lookup(s)
		if errors.Is(err, account.ErrUnknown) {
			return fmt.Errorf("no such %s: %.64q is %w; check the name, or give the number", kind, s, err)
		}
		if err != nil {
			return fmt.Errorf("%w; try again, or give the number", err)
		}
		*field = n
		return nil
	}}
}

func header(field *http.Header) value {
	return value{form: "NAME:VALUE", pair: true, set: func(s string) error {
		name, content, ok := strings.Cut(s, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(content) {
			return errors.New("use a header name and a value without control characters")
		}
		if *field == nil {
			*field = http.Header{}
		}
		field.Add(name, strings.TrimSpace(content))
		return nil
	}}
}

func address(field *string) value {
	return value{form: "URL", set: func(s string) error {
		if _, err := ParseEndpoint(s); err != nil {
			return err
		}
		*field = s
		return nil
	}}
}

func proxy(field *string) value {
	return value{form: "HOST:PORT", set: func(s string) error {
		u, err := ParseProxy(s)
		if err != nil {
			return err
		}
		if u.User != nil {
			return errors.New(`put the proxy's credentials in the secrets file, as "proxy USER PASSWORD"`)
		}
		*field = u.String()
		return nil
	}}
}

func debugTopic(debug, kernel *bool) value {
	topics := []string{"config", "cache", "http", "xml", "httpauth", "locks", "ssl", "httpbody", "secrets", "most"}
	return value{form: "0|1|kernel", optional: true, set: func(s string) error {
		switch {
		case s == "kernel":
			*debug, *kernel = true, true
		case slices.Contains(topics, s):
			*debug = true
		case toggle(debug).set(s) != nil:
			return errors.New("use 0, 1 or kernel")
		}
		*kernel = *kernel && *debug
		return nil
	}}
}
