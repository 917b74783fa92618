package main

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"slices"
	"strings"
)

// mutant is one condition, forced to one value.
type mutant struct {
	// name has no line number, so that it stays the same when code moves.
	name string
	line int
}

func (m mutant) id() string { return digest([]byte(m.name)) }

func digest(data []byte) string { return fmt.Sprintf("%.6x", sha256.Sum256(data)) }

// rewriter puts a switch around each condition of one file. It only adds text
// within lines, so a failure's line numbers are those of the real file.
type rewriter struct {
	path, source string
	lines        *token.File
	function     string
	wrappings    []wrapping
	// claimed holds the expressions that are conditions, or parts of one.
	claimed map[ast.Expr]bool

	conditions int
	mutants    []mutant
	uses       map[string]int
}

// rewrite finds the mutants in the named functions of a file, or in all if none is named.
func rewrite(path, source string, functions []string) (*rewriter, error) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, source, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	r := &rewriter{
		path: path, source: source, lines: files.File(file.Pos()),
		claimed: map[ast.Expr]bool{}, uses: map[string]int{},
	}
	missing := slices.Clone(functions)
	for _, decl := range file.Decls {
		if f, ok := decl.(*ast.FuncDecl); ok && f.Body != nil && (functions == nil || slices.Contains(functions, f.Name.Name)) {
			r.function = f.Name.Name
			r.walk(f.Type, f.Body)
			missing = slices.DeleteFunc(missing, func(name string) bool { return name == r.function })
		}
	}
	if len(missing) > 0 {
		return nil, fmt.Errorf("%s has no function %s; correct the scope in test/mutate/main.go", path, missing[0])
	}
	if len(r.mutants) > 0 {
		r.wrap(file.Name, "", `; import mutantSwitch "coppice/test/mutate/mutant"`)
	}
	return r, nil
}

func (r *rewriter) walk(function *ast.FuncType, body *ast.BlockStmt) {
	ast.Inspect(body, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncLit:
			r.walk(node.Type, node.Body)
			return false
		case *ast.IfStmt:
			r.condition(node.Cond)
		case *ast.ForStmt:
			r.condition(node.Cond)
		case *ast.SwitchStmt:
			r.cases(node)
		case *ast.ReturnStmt:
			r.results(function, node.Results)
		case *ast.UnaryExpr:
			if node.Op == token.NOT {
				r.condition(node)
			}
		case *ast.BinaryExpr:
			// Only the logical operators and the comparisons bind this loosely.
			if node.Op.Precedence() <= token.EQL.Precedence() {
				r.condition(node)
			}
		}
		return true
	})
}

// cases turns "switch x { case 1:" into "switch true { case x == 1:" first.
func (r *rewriter) cases(statement *ast.SwitchStmt) {
	for _, clause := range statement.Body.List {
		for _, e := range clause.(*ast.CaseClause).List {
			if statement.Tag == nil {
				r.condition(e)
				continue
			}
			r.conditions++
			comparison := r.text(statement.Tag) + " == "
			r.add(e, comparison+r.text(e), true)
			r.add(e, comparison+r.text(e), false)
			r.wrap(e, comparison, "")
		}
	}
	if statement.Tag != nil {
		r.wrap(statement.Tag, "true /*", "*/")
	}
}

func (r *rewriter) results(function *ast.FuncType, results []ast.Expr) {
	if len(results) != function.Results.NumFields() || len(results) == 0 {
		return
	}
	for _, field := range function.Results.List {
		for range max(len(field.Names), 1) {
			if text := r.text(results[0]); r.text(field.Type) == "bool" && text != "true" && text != "false" {
				r.condition(results[0])
			}
			results = results[1:]
		}
	}
}

func (r *rewriter) condition(e ast.Expr) {
	if e != nil && !r.claimed[e] {
		r.force(e, true, false)
		r.force(e, false, false)
	}
}

// force makes the mutants that push e towards a value. To force any operand of &&
// to false is to force the whole, and likewise for || and true. So there the whole
// gets one mutant, and its operands are covered by it.
func (r *rewriter) force(e ast.Expr, value, covered bool) {
	first := !r.claimed[e]
	r.claimed[e] = true
	switch e := e.(type) {
	case *ast.ParenExpr:
		r.force(e.X, value, covered)
		return
	case *ast.UnaryExpr:
		if _, compound := e.X.(*ast.ParenExpr); compound && e.Op == token.NOT {
			r.force(e.X, !value, covered)
			return
		}
	case *ast.BinaryExpr:
		if e.Op == token.LAND || e.Op == token.LOR {
			whole := value == (e.Op == token.LOR)
			if whole && !covered {
				r.add(e, r.text(e), value)
			}
			r.force(e.X, value, whole)
			r.force(e.Y, value, whole)
			return
		}
	}
	if first {
		r.conditions++
	}
	if !covered {
		r.add(e, r.text(e), value)
	}
}

func (r *rewriter) add(e ast.Expr, text string, value bool) {
	name := fmt.Sprintf("%s %s: %s => %t", r.path, r.function, text, value)
	if r.uses[name]++; r.uses[name] > 1 {
		name += fmt.Sprintf(" #%d", r.uses[name])
	}
	m := mutant{name: name, line: r.lines.Line(e.Pos())}
	r.mutants = append(r.mutants, m)
	r.wrap(e, fmt.Sprintf("mutantSwitch.Force(%q, %t, ", m.id(), value), ")")
}

// wrapping is text to put around a part of the source.
type wrapping struct {
	start, end    int
	before, after string
}

func (r *rewriter) wrap(node ast.Node, before, after string) {
	r.wrappings = append(r.wrappings, wrapping{r.lines.Offset(node.Pos()), r.lines.Offset(node.End()), before, after})
}

// text returns a node's source on one line.
func (r *rewriter) text(node ast.Node) string {
	return strings.Join(strings.Fields(r.source[r.lines.Offset(node.Pos()):r.lines.Offset(node.End())]), " ")
}

// rewritten returns the source with its switches.
func (r *rewriter) rewritten() string {
	slices.SortStableFunc(r.wrappings, func(a, b wrapping) int { return cmp.Compare(b.end-b.start, a.end-a.start) })
	before, after := map[int]string{}, map[int]string{}
	for _, w := range r.wrappings { // from the outside in
		before[w.start] += w.before
		after[w.end] = w.after + after[w.end]
	}
	var out strings.Builder
	for i := range len(r.source) {
		out.WriteString(after[i] + before[i] + r.source[i:i+1])
	}
	return out.String()
}
