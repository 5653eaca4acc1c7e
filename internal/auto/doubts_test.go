package auto

import "testing"

func TestASavingIsRevokedWhenMoreMemoryWouldHaveMattered(t *testing.T) {
	const cache, saved = 1000, 500
	for _, c := range []struct {
		won  uint64
		fits bool
		left int64
	}{{100, false, saved}, {100, true, 0}, {300, false, 0}, {20, true, saved}} {
		var a account
		a.revoke(200, cache, 0, false)
		a.save(saved, 1)
		if a.revoke(200+c.won, cache, 0, c.fits); *a.SavedBytes != c.left {
			t.Errorf("%+v: %d are left", c, *a.SavedBytes)
		}
	}
}
