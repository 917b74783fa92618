package daemon

import (
	"context"
	"os"
	"strings"
	"testing"

	"go.uber.org/zap"

	"coppice/internal/testing/await"
)

func TestFileIsATroubleUntilItListsThisHost(t *testing.T) {
	path := oneHost(t, "[process.web]\ncommand = \"true\"\n")[1]
	def, err := ReadDefinition(path)
	must(t, err)
	file := definitionFile{path: path, host: "h2", troubles: newTroubles(zap.NewNop())}
	if file.showResult(def, nil); !strings.Contains(file.troubles.String(), "does not list host h2") {
		t.Errorf("the trouble is %q", file.troubles)
	}
	must(t, os.WriteFile(path, []byte(strings.ReplaceAll(def.Source, "h1", "h2")), 0o600))
	ctx, cancel := context.WithTimeout(t.Context(), await.Limit)
	defer cancel()
	if repaired := file.awaitRepair(ctx); repaired == nil || file.troubles.String() != "" {
		t.Errorf("after the repair, the trouble is %q", file.troubles)
	}
}
