// The static structure of a program, read from the words that ddjax/sdp/native.py writes.
// ddjax/sdp/program.py explains the factored form. Variable number `variables` is the constant 1.
#pragma once

#include <cstdint>
#include <vector>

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

// The longest run of variables that each weigh u u' for a direction u that no other one uses, as
// the multipliers of single samples do. Its variables, atoms and directions count up from these.
struct RankOne {
  int count = 0, variable = 0, atom = 0, direction = 0;

  RankOne(const BlockLayout& block, int variables) {
    std::vector<int> uses(block.size + block.directions);
    for (int e = 0; e < block.first[variables]; ++e)
      for (const std::int32_t* end : {block.left, block.right}) ++uses[end[block.atom[e]]];
    for (int k = 0, run = 0, last = 0; k < variables; ++k) {
      const bool single = block.first[k + 1] == block.first[k] + 1;
      const int a = single ? block.atom[block.first[k]] : 0, column = single ? block.left[a] : 0;
      const bool own = column >= block.size && column == block.right[a] && uses[column] == 2;
      run = !own ? 0 : column == last + 1 ? run + 1 : 1;
      last = column;
      if (run <= count) continue;
      count = run;
      variable = k + 1 - run, atom = a + 1 - run, direction = column - block.size + 1 - run;
    }
  }
};

}  // namespace ddjax::DDJAX_ISA
