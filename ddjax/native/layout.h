// The static structure of a program, read from the words that ddjax/sdp/native.py writes.
// ddjax/sdp/program.py explains the factored form. Variable number `variables` is the constant 1.
#pragma once

#include <cstdint>

namespace ddjax::DDJAX_ISA {

class Reader {
 public:
  explicit Reader(const std::int32_t* words) : next_(words) {}
  int number() { return *next_++; }
  const std::int32_t* list(int count) { return (next_ += count) - count; }

 private:
  const std::int32_t* next_;
};

// Row r has the entries first[r] to first[r + 1] − 1, sorted by variable.
struct ScalarLayout {
  int rows;
  const std::int32_t *first, *variable;

  explicit ScalarLayout(Reader& words)
      : rows(words.number()), first(words.list(rows + 1)), variable(words.list(first[rows])) {}
};

// Atom a joins the columns left[a] ≤ right[a] of the basis [I U].
// Variable k has the entries first[k] to first[k + 1] − 1, each of which weighs one atom.
struct BlockLayout {
  int size, directions, atoms;
  const std::int32_t *left, *right, *first, *atom;

  BlockLayout(Reader& words, int variables)
      : size(words.number()),
        directions(words.number()),
        atoms(words.number()),
        left(words.list(atoms)),
        right(words.list(atoms)),
        first(words.list(variables + 2)),
        atom(words.list(first[variables + 1])) {}
};

}  // namespace ddjax::DDJAX_ISA
