// What is known of a tape's instructions before it runs anywhere.
#pragma once
#include "tape.hpp"

namespace hpcocp {

constexpr unsigned all_axes = 7;

struct Role {
  bool is_condition = false;
  bool jumps = false;  // whether it is used otherwise than as the condition of a Max or a Min
  bool is_affine = false, is_absolute_value = false;
  unsigned axes = 0;  // on which it depends, as bits
};

inline std::vector<Role> roles_in(const Tape& tape) {
  std::vector<Role> roles(tape.code.size());
  const auto is_constant = [&](int i) { return tape.code[i].op == Op::Constant; };
  for (int output : tape.outputs) roles[output].jumps = true;
  for (size_t i = 0; i < roles.size(); ++i) {
    const Instruction& in = tape.code[i];
    Role& role = roles[i];
    for (int argument : {in.a, in.b, in.c})
      if (argument >= 0) role.axes |= roles[argument].axes;
    for (int argument : {in.a, in.b, in.op == Op::Select ? in.c : -1})
      if (argument >= 0) roles[argument].jumps = true;
    if (in.chooses()) roles[in.c].is_condition = true;
    switch (in.op) {
      case Op::Constant: role.is_affine = true; break;
      case Op::Coordinate: role.is_affine = true, role.axes = 1u << int(in.value); break;
      case Op::Polynomial: role.axes = tape.polynomials[int(in.value)].space->degree ? all_axes : 0; break;
      case Op::External: role.axes = all_axes; break;
      case Op::Add: case Op::Subtract: role.is_affine = roles[in.a].is_affine && roles[in.b].is_affine; break;
      case Op::Multiply: role.is_affine = roles[in.a].is_affine && roles[in.b].is_affine && (is_constant(in.a) || is_constant(in.b)); break;
      case Op::Step: role.is_condition = true; break;
      case Op::Max: {
        const Instruction& other = tape.code[in.b];
        const bool negates = other.op == Op::Subtract && is_constant(other.a) && tape.code[other.a].value == 0 && tape.code[other.a].radius == 0;
        role.is_absolute_value = negates && other.b == in.a;
        break;
      }
      default: break;
    }
  }
  return roles;
}

}  // namespace hpcocp
