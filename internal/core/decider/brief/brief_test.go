package brief_test

import (
	"strings"
	"testing"

	"coppice/internal/core/decider/brief"
	"coppice/internal/testing/testdecider"
)

func TestJoinCountsWhatItLeavesOut(t *testing.T) {
	items := strings.Split("abcdefghijkl", "")
	testdecider.Want(t, "twelve", brief.Join(items, ","), "a,b,c,d,e,f,g,h,i,j,and 2 more")
	testdecider.Want(t, "the caller's items", items[10], "k")
	testdecider.Want(t, "ten", brief.Join(items[:10], ""), "abcdefghij")
}
