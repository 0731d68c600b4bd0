package offline

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// BenchmarkMillionLines learns from a million lines, which are four hours of the shop. heap-MiB is the most that the heap has ever taken.
func BenchmarkMillionLines(b *testing.B) {
	for _, format := range []struct {
		name, header string
		write        writer
	}{{"haproxy", "", asHAProxy}, {"nginx", "", asIngress}, {"envoy", "", asEnvoy}, {"json", "", asJSON}, {"csv", csvHeader, asCSV}} {
		b.Run(format.name, func(b *testing.B) {
			file := millionLines(b, format.header, format.write)
			for b.Loop() {
				s := New(shopOptions(b))
				if err := s.Read(b.Context(), "log", io.NewSectionReader(file, 0, 1<<40)); err != nil {
					b.Fatal(err)
				}
				if _, report, err := s.Finish(b.Context()); err != nil || report.Requests != 1e6 {
					b.Fatal(report, err)
				}
				s.Close()
			}
			var memory runtime.MemStats
			runtime.ReadMemStats(&memory)
			b.ReportMetric(float64(memory.HeapSys)/(1<<20), "heap-MiB")
		})
	}
}

func millionLines(b *testing.B, header string, write writer) *os.File {
	b.Helper()
	file, err := os.Create(filepath.Join(b.TempDir(), "log"))
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = file.Close() })
	out, f := bufio.NewWriter(file), shop
	_, _ = out.WriteString(header)
	// It is made a piece at a time, to keep it out of the heap's figure.
	const piece = 300
	for lines := 0; lines < 1e6; f.seed++ {
		requests := shifted(f.run(piece), piece*float64(f.seed))
		for _, r := range requests[:min(len(requests), 1e6-lines)] {
			write(out, r)
			lines++
		}
	}
	if err := out.Flush(); err != nil {
		b.Fatal(err)
	}
	return file
}
