package attach

import (
	"encoding/csv"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	// Bits of srv_admin_state: the four kinds of maintenance, and the two of drain. 0x04 says only that
	// the configuration has 'disabled', and stays when the server is enabled.
	adminOutOfService = 0x01 | 0x02 | 0x20 | 0x40 | 0x08 | 0x10
	// Values of srv_op_state.
	opStarting, opRunning = 1, 2
	// Kinds of line in 'show stat', as bits.
	statBackends, statServers = 2, 4
)

// process tells one HAProxy worker from the next.
type process struct {
	Node    string `json:"node"`
	PID     int    `json:"pid"`
	Started int    `json:"started"` // 0 from a version that does not say
	Uptime  int    `json:"uptime"`
}

func (p process) continues(earlier process) bool {
	return p.Node == earlier.Node && p.PID == earlier.PID && p.Started == earlier.Started && (p.Started != 0 || p.Uptime >= earlier.Uptime)
}

// counts are a backend's or a server's requests: since the start, under way, and among those or beside them, queued.
type counts struct{ total, current, queued int }

func (c counts) finished() int { return c.total - c.current }

// backend is one as the runtime API shows it.
type backend struct {
	counts
	name, mode, algorithm string
	id                    int
	servers               []server
}

type server struct {
	counts
	name string
	id   int
	// address is empty if it does not tell the server from others, as with a Unix socket.
	address string
	// slot says that DNS decides which machine stands behind the name.
	slot                              bool
	backup, inService                 bool
	weight, configuredWeight, maxConn int
	idleSeconds                       int // -1 if it was never used
}

// waiting counts the requests in the backend's queue and in its servers' own.
func (b *backend) waiting() int {
	sum := b.queued
	for _, s := range b.servers {
		sum += s.queued
	}
	return sum
}

// obstacle says why the backend cannot be steered, or is nil.
func (b *backend) obstacle() error {
	switch {
	case b.mode != "http":
		return Unsuitable(fmt.Sprintf("backend %q has mode %.20s, whose log tells of connections; it needs 'mode http' and 'option httplog'", b.name, b.mode))
	// Older versions call random "unknown".
	case slices.Contains([]string{"leastconn", "roundrobin", "random", "unknown"}, b.algorithm):
		return nil
	case b.algorithm == "static-rr" || b.algorithm == "first":
		return Unsuitable(fmt.Sprintf("backend %q has 'balance %s', which is static and follows no change of weight; use 'balance leastconn'", b.name, b.algorithm))
	}
	return Unsuitable(fmt.Sprintf("backend %q has 'balance %.20s', which is hashed: a change of weight is refused, or moves keys between servers; use 'balance leastconn'", b.name, b.algorithm))
}

// readProcess fails for a worker that is being replaced.
func (s *session) readProcess() (process, error) {
	answer, err := s.ask("show info")
	if err != nil {
		return process{}, err
	}
	info := record{}
	for line := range strings.Lines(answer) {
		name, value, _ := strings.Cut(line, ":")
		info[name] = strings.TrimSpace(value)
	}
	if info["Pid"] == "" {
		return process{}, fmt.Errorf("show info: %.100q", answer)
	} else if info.number("Stopping") != 0 {
		return process{}, fmt.Errorf("process %d is stopping", info.number("Pid"))
	}
	return process{Node: info["node"], PID: info.number("Pid"), Started: info.number("Start_time_sec"), Uptime: info.number("Uptime_sec")}, nil
}

// readBackendIDs is needed because a frontend may have a backend's name, and would answer in its place.
func (s *session) readBackendIDs() (map[string]int, error) {
	lines, err := s.readStats(-1, statBackends, -1)
	ids := map[string]int{}
	for _, line := range lines {
		ids[line["pxname"]] = line.number("iid")
	}
	return ids, err
}

func (s *session) readBackend(name string, id int) (*backend, error) {
	states, err := s.readTable("show servers state "+name, ' ')
	if err != nil {
		return nil, err
	}
	lines, err := s.readStats(id, statBackends|statServers, -1)
	if err != nil {
		return nil, err
	}
	return newBackend(name, states, lines)
}

func newBackend(name string, states, lines []record) (*backend, error) {
	byName, hosts := map[string]record{}, map[string]int{}
	for _, state := range states {
		byName[state["srv_name"]] = state
		hosts[state["srv_fqdn"]]++
	}
	b := &backend{name: name}
	for _, line := range lines {
		if line["pxname"] != name {
			return nil, fmt.Errorf("asked for backend %q, and was told of %.100q", name, line["pxname"])
		}
		c := counts{total: line.number("stot"), current: line.number("scur"), queued: line.number("qcur")}
		if line["type"] == "1" {
			b.counts, b.id, b.mode, b.algorithm = c, line.number("iid"), line["mode"], line["algo"]
			continue
		}
		state := byName[line["svname"]]
		if state == nil || !plainName.MatchString(line["svname"]) {
			continue
		}
		op := state.number("srv_op_state")
		b.servers = append(b.servers, server{
			counts: c, name: line["svname"], id: line.number("sid"), address: addressOf(state),
			slot:   state.has("srvrecord") || state.has("srv_fqdn") && hosts[state["srv_fqdn"]] > 1,
			backup: line["bck"] == "1", inService: (op == opStarting || op == opRunning) && state.number("srv_admin_state")&adminOutOfService == 0,
			weight: state.number("srv_uweight"), configuredWeight: state.number("srv_iweight"), maxConn: line.number("slim"),
			idleSeconds: line.number("lastsess"),
		})
	}
	if b.mode == "" {
		return nil, fmt.Errorf("HAProxy's statistics leave out backend %q", name)
	}
	return b, nil
}

func addressOf(state record) string {
	host := state["srv_addr"]
	switch {
	case !state.has("srv_addr") || host == "0.0.0.0" || host == "::":
		return ""
	case strings.Contains(host, ":"):
		host = "[" + host + "]"
	}
	return host + ":" + state["srv_port"]
}

// record is a line of a table, by the names of its columns, which differ from version to version.
type record map[string]string

// number is 0 for an empty field, which is how HAProxy writes "no limit".
func (r record) number(column string) int {
	n, _ := strconv.Atoi(r[column])
	return n
}

func (r record) has(column string) bool { return r[column] != "" && r[column] != "-" }

func (s *session) readStats(backendID, kinds, serverID int) ([]record, error) {
	return s.readTable(fmt.Sprintf("show stat %d %d %d", backendID, kinds, serverID), ',')
}

func (s *session) readTable(command string, separator rune) ([]record, error) {
	answer, err := s.ask(command)
	if err != nil {
		return nil, err
	}
	table, err := parseTable(answer, separator)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	return table, nil
}

// parseTable reads lines under a heading that begins with "# ".
func parseTable(answer string, separator rune) ([]record, error) {
	_, text, found := strings.Cut(answer, "# ")
	if !found {
		return nil, fmt.Errorf("%.100q", answer)
	}
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes = separator, -1, true
	lines, err := reader.ReadAll()
	if err != nil || len(lines) == 0 {
		return nil, fmt.Errorf("not a table: %.100q", answer)
	}
	var table []record
	for _, fields := range lines[1:] {
		line := record{}
		for i, field := range fields[:min(len(fields), len(lines[0]))] {
			if field != "" {
				line[lines[0][i]] = field
			}
		}
		table = append(table, line)
	}
	return table, nil
}
