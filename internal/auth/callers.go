package auth

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sluice-lb/sluice/internal/format/yamlfile"
)

const (
	minTokenBytes = 16
	anySite       = "*"
)

// caller is one entry of the auth file.
type caller struct {
	name, role string
	rights     Right
	site       string // for which an agent reports
}

// callers are looked up by a token's hash, so the time taken says nothing of the token.
type callers struct {
	byToken       map[[sha256.Size]byte]*caller
	byCertificate map[string]*caller
}

var callerFields = []string{"name", "role", "site", "token", "token_sha256", "certificate"}

// parseCallers quotes nothing from the file: a token may have been written anywhere in it.
func parseCallers(data []byte) (callers, error) {
	all := callers{map[[sha256.Size]byte]*caller{}, map[string]*caller{}}
	fields, err := yamlfile.Parse(data)
	if err != nil {
		return all, err
	}
	if len(fields) != 1 || fields[0].Name != "callers" || fields[0].Value.Kind != yaml.SequenceNode {
		return all, errors.New("want one field, callers, that holds a list")
	}
	for _, entry := range fields[0].Value.Content {
		values, err := readEntry(entry)
		if err != nil {
			return all, err
		}
		if err := all.add(values); err != nil {
			return all, fmt.Errorf("line %d: %w", entry.Line, err)
		}
	}
	return all, nil
}

func readEntry(entry *yaml.Node) (map[string]string, error) {
	fields, err := yamlfile.Fields(entry)
	if err != nil {
		return nil, err
	}
	values := map[string]string{}
	for _, field := range fields {
		if !slices.Contains(callerFields, field.Name) {
			return nil, fmt.Errorf("line %d: unknown field; want %s", field.Line, strings.Join(callerFields, ", "))
		}
		if values[field.Name], err = yamlfile.Text(field.Value); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func (c callers) add(values map[string]string) error {
	who := &caller{name: values["name"], role: values["role"], rights: roles[values["role"]], site: values["site"]}
	token, hash, certificate := values["token"], values["token_sha256"], values["certificate"]
	switch {
	case who.name == "":
		return errors.New("a caller needs a name")
	case who.rights == 0:
		return errors.New("role must be agent, reader or operator")
	case (who.role == "agent") != (who.site != ""):
		return errors.New("an agent needs a site, and no other role takes one")
	case token != "" && hash != "":
		return errors.New("give token or token_sha256, not both")
	case token == "" && hash == "" && certificate == "":
		return errors.New("a caller needs a token, a token_sha256 or a certificate")
	case c.byCertificate[certificate] != nil:
		return errors.New("an earlier caller has the same certificate")
	}
	if certificate != "" {
		c.byCertificate[certificate] = who
	}
	if token == "" && hash == "" {
		return nil
	}
	sum, err := tokenSum(token, hash)
	if err != nil {
		return err
	}
	if c.byToken[sum] != nil {
		return errors.New("an earlier caller has the same token")
	}
	c.byToken[sum] = who
	return nil
}

func tokenSum(token, hash string) (sum [sha256.Size]byte, err error) {
	if token != "" {
		if len(token) < minTokenBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return sum, fmt.Errorf("a token needs at least %d characters of ASCII, with no spaces", minTokenBytes)
		}
		return sha256.Sum256([]byte(token)), nil
	}
	decoded, err := hex.DecodeString(hash)
	if err != nil || len(decoded) != sha256.Size {
		return sum, errors.New("token_sha256 needs 64 hexadecimal digits")
	}
	return [sha256.Size]byte(decoded), nil
}

// namesIn lists a certificate's names, in the order in which they are tried.
func namesIn(certificate *x509.Certificate) []string {
	var names []string
	for _, uri := range certificate.URIs {
		names = append(names, uri.String())
	}
	names = slices.Concat(names, certificate.EmailAddresses, []string{certificate.Subject.CommonName}, certificate.DNSNames)
	return slices.DeleteFunc(names, func(name string) bool { return name == "" })
}
