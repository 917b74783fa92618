# Read by `go run ./packaging`, which sets the variables.
name: coppice
version: ${VERSION}
version_schema: none
release: "1"
arch: ${ARCH}
platform: linux
section: admin
priority: optional
maintainer: ${MAINTAINER}
description: |
  High-availability application supervisor
  Coppice starts, watches and restarts trees of processes and systemd units
  in order, on one host or several, and moves them when a host fails.
umask: 0o022

contents:
  - {src: "${STAGE}/bin/*", dst: /usr/bin/, expand: true, file_info: {mode: 0755}}
  - {src: "systemd/*.service", dst: /usr/lib/systemd/system/, file_info: {mode: 0644}}
  - {src: systemd/coppice-sessions.conf, dst: /usr/lib/systemd/system/session-.scope.d/coppice.conf, file_info: {mode: 0644}}
  - {src: systemd/coppice.sysusers, dst: /usr/lib/sysusers.d/coppice.conf, file_info: {mode: 0644}}
  - {src: systemd/coppice.tmpfiles, dst: /usr/lib/tmpfiles.d/coppice.conf, file_info: {mode: 0644}}
  - {src: "${STAGE}/man1/*", dst: /usr/share/man/man1/, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/man8/*", dst: /usr/share/man/man8/, expand: true, file_info: {mode: 0644}}
  # Laid out as in the source, so that the manual's links hold.
  - {src: "{README,CONTRIBUTING}.md", dst: /usr/share/doc/coppice/, file_info: {mode: 0644}}
  - {src: "docs/*", dst: /usr/share/doc/coppice/docs/, file_info: {mode: 0644}}
  - {src: model/README.md, dst: /usr/share/doc/coppice/model/, file_info: {mode: 0644}}
  - {src: "examples/**.{toml,conf,yml,md}", dst: /usr/share/doc/coppice/examples, file_info: {mode: 0644}}
  - {src: examples/container/Containerfile, dst: /usr/share/doc/coppice/examples/container/, file_info: {mode: 0644}}
  - {src: examples/shop/main.go, dst: /usr/share/doc/coppice/examples/shop/, file_info: {mode: 0644}}
  - {src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/coppice, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/coppice.fish, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_coppice, packager: deb, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/site-functions/_coppice, packager: rpm, expand: true, file_info: {mode: 0644}}

scripts:
  postinstall: packaging/scripts/installed.sh
  preremove: packaging/scripts/removing.sh
  postremove: packaging/scripts/removed.sh

# LoadCredential= came with systemd 247.
overrides:
  deb:
    depends: ["systemd (>= 247)"]
  rpm:
    depends: ["systemd >= 247"]

rpm:
  # The default is the name of the machine that builds.
  buildhost: localhost
