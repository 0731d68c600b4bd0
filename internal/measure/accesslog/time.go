package accesslog

import "time"

// parseCommonTime reads the Common Log Format's time, with or without a fraction and a zone.
func parseCommonTime(text string) (seconds float64, ok bool) {
	layout := "02/Jan/2006:15:04:05"
	if len(text) > len(layout) && text[len(text)-len(" -0700")] == ' ' {
		layout = "02/Jan/2006:15:04:05 -0700"
	}
	t, err := time.ParseInLocation(layout, text, time.UTC)
	return secondsOf(t), err == nil
}

func secondsOf(t time.Time) float64 {
	return float64(t.Unix()) + float64(t.Nanosecond())/float64(time.Second)
}
