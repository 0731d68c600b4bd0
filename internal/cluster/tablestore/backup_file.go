package tablestore

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"
)

const (
	// MaxBackupBytes is the most that a backup file may take.
	MaxBackupBytes = 512 << 20
	// maxValueBytes is within what etcd takes in one request, and above anything that Sluice stores.
	maxValueBytes = maxRequestBytes + 256<<10

	backupMagic   = "sluice backup "
	backupFormat  = 1
	byteOrderMark = "\uFEFF"
)

// ErrBackupTooLarge means that a file exceeds MaxBackupBytes.
var ErrBackupTooLarge = fmt.Errorf("a backup may take at most %d MiB", MaxBackupBytes>>20)

var errNotBackup = errors.New("it is not a Sluice backup, which is a file just as 'sluice backup' wrote it")

// backupBody is the second of a file's three lines. The first gives the format, and the last a hash of both.
type backupBody struct {
	MadeAt time.Time         `json:"made_at"`
	Keys   map[string][]byte `json:"keys"`
}

func seal(content []byte) []byte { return fmt.Appendf(nil, "sha256 %x\n", sha256.Sum256(content)) }

// Encode returns the backup as a file.
func (b *Backup) Encode() ([]byte, error) {
	body, err := json.Marshal(backupBody{b.MadeAt, b.values})
	if err != nil {
		return nil, err
	}
	file := fmt.Appendf(nil, "%s%d\n%s\n", backupMagic, backupFormat, body)
	if file = append(file, seal(file)...); len(file) > MaxBackupBytes {
		return nil, ErrBackupTooLarge
	}
	return file, nil
}

// ReadBackup refuses a file unless all of it can be restored.
func ReadBackup(in io.Reader) (*Backup, error) {
	// The start shows another kind of file, however large it is.
	buffered := bufio.NewReader(in)
	start, err := buffered.Peek(len(byteOrderMark + backupMagic))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if !bytes.Contains(start, []byte(backupMagic)) {
		return nil, errNotBackup
	}
	file, err := io.ReadAll(io.LimitReader(buffered, MaxBackupBytes+1))
	if err != nil {
		return nil, err
	}
	if len(file) > MaxBackupBytes {
		return nil, ErrBackupTooLarge
	}
	return decodeBackup(file)
}

func decodeBackup(file []byte) (*Backup, error) {
	// Tools that take it for text may add a byte-order mark or carriage returns, and neither changes what it holds.
	file = bytes.ReplaceAll(bytes.TrimPrefix(file, []byte(byteOrderMark)), []byte("\r\n"), []byte("\n"))
	first, rest, _ := bytes.Cut(file, []byte("\n"))
	digits, isBackup := bytes.CutPrefix(first, []byte(backupMagic))
	if !isBackup {
		return nil, errNotBackup
	}
	if version, _ := strconv.Atoi(string(digits)); version > backupFormat {
		return nil, fmt.Errorf("the backup is in format %d, and this version of Sluice reads format %d; upgrade", version, backupFormat)
	}
	body, last, _ := bytes.Cut(rest, []byte("\n"))
	if !bytes.Equal(last, seal(file[:len(file)-len(last)])) {
		return nil, errors.New("the backup is damaged or cut short: it does not match its checksum")
	}
	var content backupBody
	if err := json.Unmarshal(body, &content); err != nil {
		return nil, fmt.Errorf("the backup is damaged: %w", err)
	}
	if len(content.Keys) == 0 {
		return nil, errors.New("the backup is damaged: it holds no keys")
	}
	b := &Backup{MadeAt: content.MadeAt, values: content.Keys}
	if err := b.check(); err != nil {
		return nil, fmt.Errorf("the backup cannot be used: %w", err)
	}
	return b, nil
}
