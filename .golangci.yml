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
        # Each folder under internal/ imports only those below it. Tests are free.
        sys:
          list-mode: lax
          files: ["**/internal/sys/**", "!$test"]
          allow: [coppice/internal/sys/]
          deny:
            - {pkg: coppice/internal/, desc: "sys imports no other folder"}
        core:
          list-mode: lax
          files: ["**/internal/core/**", "!$test"]
          allow: [coppice/internal/core/, coppice/internal/sys/backoff]
          deny:
            - {pkg: coppice/internal/, desc: "a core imports only cores and the back-off"}
        net:
          list-mode: lax
          files: ["**/internal/net/**", "!$test"]
          allow: [coppice/internal/net/, coppice/internal/core/, coppice/internal/sys/]
          deny:
            - {pkg: coppice/internal/, desc: "net imports only core and sys"}
        run:
          list-mode: lax
          files: ["**/internal/run/**", "!$test"]
          allow: [coppice/internal/run/, coppice/internal/core/job, coppice/internal/sys/]
          deny:
            - {pkg: coppice/internal/, desc: "run imports only core/job and sys"}
        observe:
          list-mode: lax
          files: ["**/internal/observe/**", "!$test"]
          allow: [coppice/internal/observe/, coppice/internal/core/, coppice/internal/sys/]
          deny:
            - {pkg: coppice/internal/, desc: "observe imports only core and sys"}
        daemon:
          list-mode: lax
          files: ["**/internal/daemon/**", "!$test"]
          deny:
            - {pkg: coppice/internal/cli, desc: a daemon does not import the command}
        commands:
          list-mode: strict
          files: ["**/cmd/**/*.go", "!$test"]
          allow: [$gostd, coppice/internal/]
        product-without-test-tools:
          list-mode: lax
          files: ["**/cmd/**", "**/internal/**", "!**/internal/testing/**", "!$test"]
          deny:
            - {pkg: coppice/internal/testing/, desc: no product binary holds a test tool}
            - {pkg: testing$, desc: no product binary holds a test tool}
        kinds-behind-the-interface:
          list-mode: lax
          files: ["**/cmd/**", "**/internal/**", "!**/internal/run/driver/**", "!**/internal/testing/**", "!$test"]
          allow: [coppice/internal/run/driver/registry]
          deny:
            - {pkg: coppice/internal/run/driver/, desc: only the registry knows the kinds of process}
        core-without-io:
          list-mode: lax
          files:
            - "**/aggregate/*.go"
            - "**/fscons/*.go"
            - "**/recovery/*.go"
            - "**/internal/core/**"
            - "**/internal/sys/backoff/**"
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
