version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - unconvert
    - wastedassign
  exclusions:
    presets:
      - std-error-handling
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        # The public packages import each other only as docs/architecture.md lists.
        standalone:
          list-mode: lax
          files: ["**/aggregate/*.go", "**/fscons/*.go", "**/stablestore/*.go", "!$test"]
          deny:
            - {pkg: coppice/, desc: this package imports nothing else of Coppice}
        above-aggregate:
          list-mode: lax
          files: ["**/apptree/*.go", "**/detector/*.go", "!$test"]
          allow: [coppice/aggregate]
          deny:
            - {pkg: coppice/, desc: this package imports only aggregate}
        planner:
          list-mode: lax
          files: ["**/recovery/*.go", "!$test"]
          allow: [coppice/aggregate, coppice/apptree]
          deny:
            - {pkg: coppice/, desc: the planner imports only aggregate and apptree}
        commands:
          list-mode: strict
          files: ["**/cmd/**/*.go", "!$test"]
          allow: [$gostd, coppice/internal/]
        core-without-io:
          list-mode: lax
          files:
            - "**/aggregate/*.go"
            - "**/fscons/*.go"
            - "**/recovery/*.go"
            - "**/internal/core/decider/*.go"
            - "**/internal/core/lease/*.go"
            - "**/internal/core/link/*.go"
            - "**/internal/core/monitor/*.go"
            - "!$test"
          deny:
            - {pkg: os, desc: the core does no I/O}
            - {pkg: net$, desc: the core does no I/O}
            - {pkg: net/http, desc: the core does no I/O}
            - {pkg: syscall, desc: the core does no I/O}
            - {pkg: golang.org/x/sys, desc: the core does no I/O}
            - {pkg: crypto/rand, desc: the core is deterministic}
            - {pkg: coppice/stablestore, desc: the core returns what to store}

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
