version: "2"

run:
  tests: true
  build-tags: [packaging, slow]
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    depguard:
      rules:
        core:
          # Features are known only to each other, to the list in internal/server, to the commands and to tests.
          files:
            - $all
            - "!$test"
            - "!**/internal/feature/**"
            - "!**/internal/server/**"
            - "!**/internal/cli/**"
            - "!**/internal/setup/**"
            - "!**/internal/testing/**"
          list-mode: lax
          deny:
            - pkg: github.com/oidc-sidecar/oidc-sidecar/internal/feature
              desc: the core imports no feature; reach it through internal/hook
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,testing.TB"
        - name: error-naming
        - name: error-return
        - name: exported
          arguments: [disableStutteringCheck]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: var-naming
  exclusions:
    presets:
      # Errors from Close, Flush and printing.
      - std-error-handling
    rules:
      - path: _test\.go
        linters: [bodyclose, unparam]

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
